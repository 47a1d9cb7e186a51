use std::process::Command;

use picket_tests::{Outcome, Port, binary, run};

use crate::json;

fn picket(arguments: &str) -> Outcome {
    run(Command::new(binary("picket")).args(arguments.split(' ')))
}

#[test]
fn mistakes_on_the_command_line_exit_with_2() {
    assert!(picket("stauts").failure(2).contains("'status'"));
    assert!(picket("up --shards 0").failure(2).contains("--shards"));
    assert!(picket("up --port 65000").failure(2).contains("--port"));
    assert!(picket("status --sentinels nowhere").failure(2).contains("host:port"));
}

#[test]
fn absent_sentinels_exit_with_3_and_are_named() {
    let port = Port::reserve();
    let outcome = picket(&format!("status --json --sentinels {}", port.addr()));
    assert!(json(&outcome.stdout)["error"].as_str().unwrap().contains(&port.addr()));
    assert!(outcome.failure(3).contains("refused"));
}

#[test]
fn completions_know_the_subcommands() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(picket(&format!("completions {shell}")).success().contains("accept-data-loss"));
    }
}
