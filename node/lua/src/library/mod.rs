//! The libraries behind `FUNCTION` and `FCALL`.

mod register;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
pub use register::{Registration, register_function};

use crate::run::{self, Kind, Program};
use crate::sandbox::{self, readonly};
use crate::session::Loading;
use crate::vm::{Anchor, Stack, Vm};
use crate::{DEFAULT_MEMORY_LIMIT, shebang};

pub struct Library {
    pub name: String,
    /// As it was given, shebang included.
    pub source: Vec<u8>,
    pub functions: Vec<Rc<Program>>,
}

/// What installing does about the libraries that are there already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conflict {
    /// Fails if a name is taken.
    Refuse,
    /// Replaces those of the same name.
    Replace,
    /// Drops them all.
    Flush,
}

#[derive(Clone)]
pub struct Libraries {
    vm: Rc<Vm>,
    by_name: BTreeMap<String, Rc<Library>>,
    /// By name in lower case.
    functions: HashMap<Vec<u8>, Rc<Program>>,
}

impl Default for Libraries {
    fn default() -> Self {
        Self::with_memory_limit(DEFAULT_MEMORY_LIMIT)
    }
}

impl Libraries {
    fn with_memory_limit(bytes: usize) -> Self {
        Libraries { vm: sandbox::new_vm(bytes), by_name: BTreeMap::new(), functions: HashMap::default() }
    }

    /// Installs all of `sources` and returns their names, or installs none. Each library's code gets
    /// `time_limit` to register its functions.
    pub fn install(
        &mut self,
        sources: impl IntoIterator<Item: AsRef<[u8]>>,
        conflict: Conflict,
        time_limit: Duration,
    ) -> Result<Vec<String>, String> {
        let mut next = match conflict {
            Conflict::Flush => Self::with_memory_limit(self.vm.memory_limit()),
            Conflict::Refuse | Conflict::Replace => self.clone(),
        };
        let mut loaded = Vec::new();
        for source in sources {
            let (name, code) = shebang::parse_library(source.as_ref())?;
            if next.delete(name.as_bytes()) && conflict == Conflict::Refuse {
                return Err(format!("ERR Library '{name}' already exists"));
            }
            let functions = next.evaluate(code, time_limit)?;
            loaded.push(Library { name, source: source.as_ref().to_vec(), functions });
        }
        let names = loaded.iter().map(|library| library.name.clone()).collect();
        loaded.into_iter().try_for_each(|library| next.add(library))?;
        *self = next;
        Ok(names)
    }

    /// Returns whether there was such a library.
    pub fn delete(&mut self, name: &[u8]) -> bool {
        let Some(library) = str::from_utf8(name).ok().and_then(|name| self.by_name.remove(name)) else {
            return false;
        };
        for function in &library.functions {
            self.functions.remove(&function.name.as_bytes().to_ascii_lowercase());
        }
        true
    }

    /// Forgets every library, and starts over with a new Lua state.
    pub fn flush(&mut self) {
        *self = Self::with_memory_limit(self.vm.memory_limit());
    }

    /// Finds a function by its name, in any letter case.
    pub fn find(&self, name: &[u8]) -> Option<Rc<Program>> {
        self.functions.get(name).or_else(|| self.functions.get(&name.to_ascii_lowercase())).cloned()
    }

    /// In order of name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.by_name.values().map(|library| &**library)
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn vm_bytes(&self) -> usize {
        self.vm.used_bytes()
    }

    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.vm.set_memory_limit(bytes);
    }

    fn add(&mut self, library: Library) -> Result<(), String> {
        if self.by_name.contains_key(&library.name) {
            return Err(format!("ERR Library '{}' already exists", library.name));
        }
        for function in &library.functions {
            if self
                .functions
                .insert(function.name.as_bytes().to_ascii_lowercase(), Rc::clone(function))
                .is_some()
            {
                return Err(format!("ERR Function {} already exists", function.name));
            }
        }
        self.by_name.insert(library.name.clone(), Rc::new(library));
        Ok(())
    }

    /// Runs a library's code, and returns the functions that it registers.
    fn evaluate(&self, code: &[u8], time_limit: Duration) -> Result<Vec<Rc<Program>>, String> {
        let entered = self.vm.enter(None, |stack| {
            let session = stack.session();
            let deadline = Instant::now() + time_limit;
            session.killed.set(false);
            session.loading.replace(Some(Loading { deadline, registrations: BTreeMap::new() }));
            show_globals(stack, session.anchors().loading_globals);
            let outcome = run_code(stack, code);
            show_globals(stack, session.anchors().globals);
            run::tidy(stack);
            session.error_location.take();
            (outcome, session.loading.take().map(|loading| loading.registrations).unwrap_or_default())
        });
        let (outcome, registrations) = entered.ok_or(run::BUSY)?;
        // Built even after a failure, because dropping them is what releases their callbacks.
        let functions =
            Vec::from_iter(registrations.into_values().map(|registration| self.program(registration)));
        outcome?;
        if functions.is_empty() { Err("ERR No functions registered".into()) } else { Ok(functions) }
    }

    fn program(&self, Registration { name, callback, description, flags }: Registration) -> Rc<Program> {
        Rc::new(Program {
            name,
            flags: Some(flags),
            description,
            kind: Kind::Function,
            last_used: Cell::new(0),
            vm: Rc::clone(&self.vm),
            function: callback,
        })
    }
}

fn run_code(stack: &mut Stack<'_>, code: &[u8]) -> Result<(), String> {
    let handler = stack.push_anchored(stack.session().anchors().error_handler);
    run::compile(stack, code, b"@user_function")
        .map_err(|cause| format!("ERR Error compiling function: {cause}"))?;
    if stack.call(0, handler) {
        return Ok(());
    }
    Err(format!("ERR Error registering functions: {}", run::read_failure(stack).text))
}

/// Functions keep the environment that they were defined in, so its contents change rather than its identity.
fn show_globals(stack: &mut Stack<'_>, contents: Anchor) {
    let (view, contents) = (stack.push_globals(), stack.push_anchored(contents));
    readonly::show(stack, view, contents);
    stack.pop(2);
}
