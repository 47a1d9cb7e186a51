use std::fs;

use picket_proto::config::{Bool, Directive, Int, Loaded, OptionalText, Schema, Size, Words};
use picket_proto::{directive, logging, logging_directives, tls, tls_directives};

#[derive(Default)]
struct Config {
    port: u16,
    limit: u64,
    sync: bool,
    password: Option<String>,
    bind: Vec<String>,
    users: Vec<String>,
    log: logging::Settings,
    tls: tls::Settings,
}

const DIRECTIVES: &[Directive<Config>] = &[
    directive!("port", Config.port, Int(0, u16::MAX), "").startup(),
    directive!("maxmemory", Config.limit, Size(0, u64::MAX), ""),
    directive!("sync", Config.sync, Bool, "").aliases(&["fsync"]),
    directive!("requirepass", Config.password, OptionalText, "").secret(),
    directive!("bind", Config.bind, Words, "").words(),
    Directive::<Config>::file_only(
        "user",
        |config, args, _| {
            config.users.push(args.join(" "));
            Ok(())
        },
        "",
    ),
];

const SCHEMA: Schema<Config> = Schema {
    program: "test",
    about: "",
    tables: &[
        ("All", DIRECTIVES),
        ("Logs", logging_directives!(Config.log)),
        ("TLS", tls_directives!(Config.tls)),
    ],
    inert: &["activerehashing"],
    refused: &[("loadmodule", "there are no modules")],
};

fn load(content: &[u8], options: &[&str]) -> Result<Loaded<Config>, String> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("redis.conf");
    fs::write(&path, content).unwrap();
    fs::write(dir.path().join("extra.inc"), "maxmemory 2kb").unwrap();
    let args: Vec<String> =
        [path.to_str().unwrap()].iter().chain(options).map(|arg| arg.to_string()).collect();
    let env = |name: &str| (name == "PICKET_SYNC").then(|| "yes".to_owned());
    SCHEMA.load(&args, env).map_err(|error| error.to_string().replace(dir.path().to_str().unwrap(), ""))
}

#[test]
fn files_load_however_an_editor_saved_them() {
    let text = "# caf\u{e9}\r\nPORT 7\r\n  requirepass \"a b\"\r\ninclude *.inc\r\nbind a b";
    let marked = format!("\u{FEFF}{text}");
    let utf16 = |unit: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    let latin1 = text.chars().map(|c| c as u8).collect();
    for content in
        [text.into(), marked.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), latin1]
    {
        let config = load(&content, &[]).unwrap().config;
        assert_eq!((config.port, config.limit, config.password.as_deref()), (7, 2048, Some("a b")));
        assert_eq!(config.bind, ["a", "b"]);
    }
}

#[test]
fn options_beat_the_environment_which_beats_the_file() {
    assert!(load(b"sync no", &[]).unwrap().config.sync);
    assert!(!load(b"", &["--fsync", "no"]).unwrap().config.sync);
}

#[test]
fn mistakes_name_their_place_and_cause() {
    let cases: [(&[u8], &str); 5] = [
        (b"\nmaxmemroy 1", "/redis.conf:2: unknown directive 'maxmemroy'; did you mean 'maxmemory'?"),
        (b"port 70000", "/redis.conf:1: 'port': argument must be between 0 and 65535 inclusive"),
        (b"loadmodule x.so", "/redis.conf:1: 'loadmodule' is not supported: there are no modules"),
        (b"requirepass \"a", "/redis.conf:1: Unbalanced quotes"),
        (b"include redis.conf", "/redis.conf:1: includes are limited to 16 levels and 1000 files"),
    ];
    for (content, expected) in cases {
        assert_eq!(load(content, &[]).err().as_deref(), Some(expected));
    }
    assert_eq!(load(b"activerehashing yes", &[]).unwrap().inert["activerehashing"], "yes");
}

#[test]
fn a_rewrite_keeps_comments_and_order() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "# mine\nport 1\nuser a on\nport 2\n").unwrap();
    let config = Config { port: 9, password: Some("a\nb".into()), ..Config::default() };
    SCHEMA.rewrite(file.path(), &config, &[]).unwrap();
    assert_eq!(fs::read_to_string(&file).unwrap(), "# mine\nport 9\nuser a on\nrequirepass \"a\\nb\"\n");
}
