use std::process::ExitCode;

fn main() -> ExitCode {
    match picket_node::run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("picket-node: {error:#}");
            ExitCode::FAILURE
        }
    }
}
