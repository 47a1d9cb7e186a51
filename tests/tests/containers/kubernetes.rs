//! The manifests, rendered, validated, and then played by containers as a kubelet would play them.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use picket_tests::{Client, eventually, http_get, installed, repository, run, scratch_dir, wait_until};
use serde_json::Value;
use tempfile::TempDir;

use crate::docker::{DOWN_AFTER, Sandbox, docker, master_host, wait_for_status};
use crate::writer::Writer;

const PASSWORD: &str = "for-clients";
const MACHINES: usize = 3;

fn render() -> Vec<Value> {
    let dir = scratch_dir();
    let file = dir.path().join("rendered.yaml");
    let mut kustomize = Command::new(installed("kubectl"));
    fs::write(&file, run(kustomize.arg("kustomize").arg(repository().join("deploy/kubernetes"))).success())
        .unwrap();
    run(Command::new(installed("kubernetes-validate")).arg("--strict").arg(&file)).success();

    let to_json =
        "import json, sys, yaml; json.dump(list(yaml.safe_load_all(open(sys.argv[1]))), sys.stdout)";
    serde_json::from_str(&run(Command::new(installed("python")).args(["-c", to_json]).arg(&file)).success())
        .unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

struct Pod {
    name: String,
    ordinal: usize,
    workload: Value,
    ip: String,
}

impl Pod {
    fn spec(&self) -> &Value {
        &self.workload["spec"]["template"]["spec"]
    }

    fn container(&self) -> &Value {
        &self.spec()["containers"][0]
    }

    fn machine(&self) -> String {
        format!("machine-{}", self.ordinal % MACHINES)
    }

    fn field(&self, path: &str) -> String {
        match path {
            "status.podIP" => self.ip.clone(),
            "spec.nodeName" => self.machine(),
            // As on the many clusters that do not copy it to their pods.
            "metadata.labels['topology.kubernetes.io/zone']" => String::new(),
            _ => panic!("the test does not know the field {path}"),
        }
    }

    fn passes(&self, probe: &str) -> bool {
        let request = &self.container()[probe]["httpGet"];
        let port =
            items(&self.container()["ports"]).iter().find(|port| port["name"] == request["port"]).unwrap();
        let response =
            http_get(&format!("{}:{}", self.ip, port["containerPort"]), text(&request["path"]), &[]);
        response.is_ok_and(|response| response.status == 200)
    }

    #[track_caller]
    fn wait_until_ready(&self) {
        wait_until(&format!("{} is ready", self.name), || {
            self.passes("livenessProbe") && self.passes("readinessProbe")
        });
    }
}

struct Kubelet {
    sandbox: Sandbox,
    objects: Vec<Value>,
    pods: Vec<Pod>,
    secrets: TempDir,
    last_host: u8,
}

impl Kubelet {
    fn new() -> Self {
        let objects = render();
        let mut pods = Vec::new();
        for workload in objects.iter().filter(|object| object["spec"]["template"].is_object()) {
            for ordinal in 0..workload["spec"]["replicas"].as_u64().unwrap() as usize {
                let name = format!("{}-{ordinal}", text(&workload["metadata"]["name"]));
                pods.push(Pod { name, ordinal, workload: workload.clone(), ip: String::new() });
            }
        }
        let secrets = scratch_dir();
        fs::create_dir(secrets.path().join("picket")).unwrap();
        for (key, value) in [("password", PASSWORD), ("cluster-secret", "for-servers")] {
            fs::write(secrets.path().join("picket").join(key), value).unwrap();
        }
        Self { sandbox: Sandbox::new(), objects, pods, secrets, last_host: 1 }
    }

    fn object(&self, kind: &str, name: &Value) -> &Value {
        self.objects
            .iter()
            .find(|object| object["kind"] == kind && object["metadata"]["name"] == *name)
            .unwrap()
    }

    /// The name of a pod's container, and of its volume.
    fn docker_name(&self, pod: &str) -> String {
        format!("{}-{pod}", self.sandbox.name)
    }

    fn environment(&self, pod: &Pod) -> BTreeMap<String, String> {
        let settings = self.object("ConfigMap", &pod.container()["envFrom"][0]["configMapRef"]["name"]);
        let mut environment: BTreeMap<_, _> = serde_json::from_value(settings["data"].clone()).unwrap();
        for variable in items(&pod.container()["env"]) {
            let path = text(&variable["valueFrom"]["fieldRef"]["fieldPath"]);
            environment.insert(text(&variable["name"]).into(), pod.field(path));
        }
        environment.insert(DOWN_AFTER.0.into(), DOWN_AFTER.1.into());
        environment
    }

    /// Starts a pod, on a new address as Kubernetes does.
    fn create(&mut self, index: usize) {
        self.last_host += 1;
        self.pods[index].ip = self.sandbox.ip(self.last_host);
        let pod = &self.pods[index];
        let (name, identity) = (self.docker_name(&pod.name), &pod.spec()["securityContext"]);

        let mut command = Command::new("docker");
        command.args(["run", "--detach", "--name", &name, "--hostname", &pod.name, "--dns", "127.0.0.1"]);
        command.args(["--network", &self.sandbox.name, "--ip", &pod.ip, "--read-only", "--cap-drop", "ALL"]);
        command.arg(format!("--user={}:{}", identity["runAsUser"], identity["runAsGroup"]));
        // Kubernetes gives a pod that is not ready no name, unless its Service says otherwise.
        if let Some(service) = pod.workload["spec"].get("serviceName")
            && self.object("Service", service)["spec"]["publishNotReadyAddresses"] == true
        {
            command.arg(format!("--network-alias={}.{}", pod.name, text(service)));
        }
        for mount in items(&pod.container()["volumeMounts"]) {
            let volume = items(&pod.spec()["volumes"]).iter().find(|volume| volume["name"] == mount["name"]);
            let secret = volume.map(|volume| self.secrets.path().join(text(&volume["secret"]["secretName"])));
            let source = secret.map_or(name.clone(), |path| path.display().to_string());
            command.arg(format!("--volume={source}:{}", text(&mount["mountPath"])));
        }
        let environment = self.environment(pod);
        command
            .args(environment.iter().map(|(name, value)| format!("--env={name}={value}")))
            .arg(&self.sandbox.name);
        run(command.args(items(&pod.container()["args"]).iter().map(text))).success();
    }

    fn delete(&self, index: usize) {
        let name = self.docker_name(&self.pods[index].name);
        docker(&["stop", "--time", "30", &name]);
        assert_eq!(
            docker(&["inspect", "--format", "{{.State.ExitCode}}", &name]),
            "0",
            "{name} did not stop cleanly"
        );
        docker(&["rm", &name]);
    }

    fn lose_volume(&mut self, index: usize) {
        let name = self.docker_name(&self.pods[index].name);
        docker(&["rm", "--force", &name]);
        docker(&["volume", "rm", &name]);
        self.create(index);
        self.pods[index].wait_until_ready();
    }

    fn find(&self, wanted: impl Fn(&Pod) -> bool) -> usize {
        self.pods.iter().position(wanted).unwrap()
    }

    fn seeds(&self) -> Vec<String> {
        let nodes = self.pods.iter().filter(|pod| pod.name.starts_with("picket-node"));
        nodes.map(|pod| format!("redis://:{PASSWORD}@{}:6379", pod.ip)).collect()
    }

    #[track_caller]
    fn wait_until_healthy(&self) -> Value {
        self.pods.iter().for_each(Pod::wait_until_ready);
        let is_whole = |status: &Value| {
            let voters = items(&status["sentinels"]).iter().filter(|sentinel| sentinel["role"] != "learner");
            status["state"] == "healthy" && voters.count() == 3
        };
        wait_for_status(&self.docker_name("picket-sentinel-0"), PASSWORD, "the cluster is healthy", is_whole)
    }
}

#[test]
fn the_manifests_survive_a_cold_start_a_rolling_update_and_lost_volumes() {
    let mut kubelet = Kubelet::new();
    for set in kubelet.objects.iter().filter(|object| object["kind"] == "StatefulSet") {
        assert_eq!(set["spec"]["podManagementPolicy"], "Parallel", "all pods are started at once below");
    }

    // The worst order: nothing can find the sentinels at first.
    let (sentinels, others): (Vec<_>, Vec<_>) =
        (0..kubelet.pods.len()).partition(|&index| kubelet.pods[index].name.starts_with("picket-sentinel"));
    for &index in &others {
        kubelet.create(index);
        wait_until("the pod is alive", || kubelet.pods[index].passes("livenessProbe"));
        assert!(!kubelet.pods[index].passes("readinessProbe"));
    }
    sentinels.iter().for_each(|&index| kubelet.create(index));
    let status = kubelet.wait_until_healthy();
    for shard in items(&status["shards"]) {
        let machine = |node: &Value| {
            kubelet.pods[kubelet.find(|pod| text(&node["address"]) == format!("{}:6379", pod.ip))].machine()
        };
        assert_ne!(machine(&shard["nodes"][0]), machine(&shard["nodes"][1]), "{shard}");
    }

    let writer = Writer::start(kubelet.seeds());
    writer.wait_for_progress();
    for index in (0..kubelet.pods.len()).rev() {
        kubelet.delete(index);
        kubelet.create(index);
        kubelet.pods[index].wait_until_ready();
        writer.set_seeds(kubelet.seeds());
    }
    writer.wait_for_progress();

    let status = kubelet.wait_until_healthy();
    kubelet.lose_volume(kubelet.find(|pod| pod.ip == master_host(&status, 0)));
    writer.set_seeds(kubelet.seeds());
    kubelet.lose_volume(sentinels[1]);
    kubelet.wait_until_healthy();
    writer.verify();

    let proxy = &kubelet.pods[kubelet.find(|pod| pod.name == "picket-proxy-0")];
    let mut client = eventually("the proxy accepts", || Client::try_connect(&format!("{}:6379", proxy.ip)));
    client.ok(["AUTH", PASSWORD]);
    client.ok("MSET a 1 b 2 c 3");
}
