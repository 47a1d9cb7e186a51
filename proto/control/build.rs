//! Compiles every file in `api/`, without `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=api");
    let mut files =
        std::fs::read_dir("api")?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    files.sort();
    let mut builder = tonic_prost_build::configure();
    for message in ["SentinelReport", "NodeReport", "Vitals", "Event"] {
        builder = builder.type_attribute(format!(".picket.v1.{message}"), "#[derive(serde::Serialize)]");
    }
    Ok(builder.compile_fds(protox::compile(files, ["api"])?)?)
}
