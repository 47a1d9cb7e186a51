use picket_tests::{Cluster, scratch_dir};

use crate::{json, picket};

#[test]
fn a_backup_restores_into_another_number_of_shards() {
    let (source, target) =
        (Cluster::plan(3, 0).sentinels(1).start(), Cluster::plan(2, 0).sentinels(1).start());
    let (writer, reader) = (source.proxy().start(), target.proxy().start());
    writer.client().pipeline(
        (0..300)
            .flat_map(|key| [format!("SET text:{key} {key} EX 9999"), format!("ZADD ranks:{key} {key} a")]),
    );
    writer.client().run([
        "FUNCTION",
        "LOAD",
        "#!lua name=lib\nredis.register_function('seven', function() return 7 end)",
    ]);
    let dir = scratch_dir();
    let path = dir.path().display();
    assert_eq!(json(&picket(&source, &format!("backup {path} --json")).success())["keys"], 600);
    assert!(picket(&source, &format!("backup {path}")).failure(4).contains("not empty"));

    let file = dir.path().read_dir().unwrap().map(|entry| entry.unwrap().path()).max().unwrap();
    let whole = std::fs::read(&file).unwrap();
    std::fs::write(&file, &whole[..whole.len() / 2]).unwrap();
    picket(&target, &format!("restore {path}")).failure(4);
    assert_eq!(reader.call("DBSIZE"), 0);

    std::fs::write(&file, whole).unwrap();
    picket(&target, &format!("restore {path}")).success();
    let mut client = reader.client();
    client.check("DBSIZE", 600);
    client.check("ZSCORE ranks:299 a", "299");
    client.wait_for("FCALL seven 0", 7);
    assert!(client.run("TTL text:5").int() > 9000);
    assert!(picket(&target, &format!("restore {path}")).failure(4).contains("--replace"));
}
