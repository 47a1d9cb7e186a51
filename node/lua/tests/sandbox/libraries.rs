use std::time::Duration;

use picket_lua::{Conflict, Libraries};

use crate::{EchoHost, run};

const PATIENCE: Duration = Duration::from_secs(60);

fn library(name: &str, function: &str, body: &str) -> String {
    format!("#!lua name={name}\nredis.register_function('{function}', function(keys, args) {body} end)")
}

fn fcall(libraries: &Libraries, name: &str) -> Option<String> {
    Some(run(&*libraries.find(name.as_bytes())?, &mut EchoHost::default(), &[b"k", b"a"]))
}

#[test]
fn a_function_gets_its_input_and_the_full_globals() {
    let mut libraries = Libraries::default();
    let source = "#!lua name=lib
        local calls = 0
        server.register_function{function_name='Count', description='d', flags={'no-writes'}, callback=function(keys, args)
          calls = calls + 1
          return redis.call('e', keys[1], args[1], math.abs(calls))
        end}";
    assert_eq!(libraries.install([source], Conflict::Refuse, PATIENCE).unwrap(), ["lib"]);
    assert_eq!(fcall(&libraries, "count").unwrap(), "*3 $1 k $1 a $1 1");
    assert_eq!(fcall(&libraries, "COUNT").unwrap(), "*3 $1 k $1 a $1 2");
    let function = libraries.find(b"count").unwrap();
    assert_eq!(
        (function.description.as_deref(), function.flags.unwrap().names()),
        (Some(&b"d"[..]), vec!["no-writes"])
    );
}

#[test]
fn installing_is_all_or_nothing() {
    let mut libraries = Libraries::default();
    libraries
        .install([library("a", "f", "return 1"), library("b", "g", "return 2")], Conflict::Refuse, PATIENCE)
        .unwrap();
    let clash = [library("c", "h", ""), library("a", "g", "")];
    assert_eq!(
        libraries.install(&clash, Conflict::Refuse, PATIENCE).unwrap_err(),
        "ERR Library 'a' already exists"
    );
    assert_eq!(
        libraries.install(&clash, Conflict::Replace, PATIENCE).unwrap_err(),
        "ERR Function g already exists"
    );
    assert_eq!(["f", "h"].map(|name| fcall(&libraries, name)), [Some(":1".into()), None]);

    let swapped = [library("a", "g", "return 3"), library("b", "f", "return 4")];
    libraries.install(swapped, Conflict::Replace, PATIENCE).unwrap();
    assert_eq!(fcall(&libraries, "f").unwrap(), ":4");
    libraries.install(&clash, Conflict::Flush, PATIENCE).unwrap();
    assert_eq!(Vec::from_iter(libraries.iter().map(|library| &library.name)), ["a", "c"]);
}

#[test]
fn a_bad_library_is_refused_with_its_cause() {
    let mut libraries = Libraries::default();
    for (source, cause) in [
        ("return 1", "Missing library metadata"),
        ("#!lua\n", "Library name was not given"),
        ("#!lua name=a-b\n", "Library names can only contain"),
        ("#!js name=a\n", "Engine 'js' not found"),
        ("#!lua name=a\n", "No functions registered"),
        ("#!lua name=a\n+", "Error compiling function: user_function:2:"),
        ("#!lua name=a\nredis.call('ping')", "nonexistent global variable 'call'"),
        ("#!lua name=a\nx = 1", "Attempt to modify a readonly table"),
        ("#!lua name=a\nwhile true do end", "FUNCTION LOAD timeout"),
        ("#!lua name=a\nredis.register_function{function_name='f', flags={'x'}}", "unknown flag given"),
    ] {
        let error = libraries.install([source], Conflict::Refuse, Duration::from_millis(20)).unwrap_err();
        assert!(error.contains(cause), "{source} gave {error}");
    }
}

#[test]
fn replaced_functions_are_freed() {
    let mut libraries = Libraries::default();
    let source = "#!lua name=a\nlocal big = ('x'):rep(1e5) .. 'N' redis.register_function('f', function() return big end)";
    for round in 0..100 {
        libraries.install([source.replace('N', &round.to_string())], Conflict::Replace, PATIENCE).unwrap();
    }
    assert!(libraries.vm_bytes() < 2_000_000, "{}", libraries.vm_bytes());
}
