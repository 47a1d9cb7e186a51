//! The tarball and the Debian package, unpacked and run away from the checkout.

use std::process::Command;

use picket_tests::{Launch, Port, Process, binary, repository, run, scratch_dir};

#[test]
fn each_package_runs_a_cluster_from_an_empty_directory() {
    let out = scratch_dir();
    let mut build = Command::new(repository().join("deploy/package/build.sh"));
    let made = run(build.arg(binary("picket").parent().unwrap()).arg(out.path())).success();
    let [tarball, deb] = made.lines().collect::<Vec<_>>()[..] else { panic!("{made}") };
    let (from_tarball, from_deb) = (scratch_dir(), scratch_dir());
    run(Command::new("tar").args(["-xzf", tarball, "--strip-components=1", "-C"]).arg(from_tarball.path()))
        .success();
    run(Command::new("dpkg-deb").args(["--extract", deb]).arg(from_deb.path())).success();

    for bin in [from_tarball.path().join("bin"), from_deb.path().join("usr/bin")] {
        let (ports, empty) = (Port::reserve_run(12), scratch_dir());
        let mut command = Command::new(bin.join("picket"));
        command.args(["up", "--shards", "1", "--replicas", "0", "--port", &ports[0].number().to_string()]);
        let mut up = Process::spawn("picket up", command.current_dir(empty.path()).env_clear());
        up.wait_for_log("Picket is ready");
        assert!(up.terminate().success());
    }

    let read = |name: &str| std::fs::read_to_string(from_deb.path().join("etc/picket").join(name)).unwrap();
    let configured = |launch: Launch, name: &str| {
        let text = read(name).replace("include /etc/picket/", "include ");
        launch.config_file(text).file("cluster.conf", read("cluster.conf")).with_http()
    };
    let sentinel = configured(Launch::sentinel(), "sentinel.conf");
    let list = sentinel.addr();
    let sentinel = sentinel.set("sentinels", &list).start();
    assert_eq!(sentinel.info("redis_mode"), "sentinel");
    assert_eq!(configured(Launch::node(), "node.conf").start().info("aof_enabled"), "1");
    configured(Launch::proxy(), "proxy.conf").set("sentinels", &list).spawn().wait_for_log("ready to accept");
}
