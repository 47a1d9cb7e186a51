//! Scripts and functions on real nodes. The sandbox itself is tested in `picket-lua`.

mod busy;
mod copies;
mod eval;
mod functions;

/// `EVAL`, with `rest` split at spaces.
fn eval(script: &str, rest: &str) -> Vec<String> {
    ["EVAL", script].into_iter().chain(rest.split(' ')).map(str::to_owned).collect()
}

/// A library of one function, both called `name`.
fn library(name: &str, flags: &str, body: &str) -> String {
    format!(
        "#!lua name={name}\nredis.register_function{{function_name='{name}', flags={{{flags}}}, \
         callback=function(keys, args) {body} end}}"
    )
}
