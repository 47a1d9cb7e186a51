//! The cache of scripts behind `EVAL` and `SCRIPT`.

use std::cell::Cell;
use std::rc::Rc;

use foldhash::HashMap;

use crate::run::{self, Kind, Program};
use crate::vm::Vm;
use crate::{DEFAULT_MEMORY_LIMIT, sandbox, sha1_hex, shebang};

/// Applications that build a new script for each call would otherwise fill the memory.
const MAX_EVICTABLE: usize = 500;

type Sha = [u8; 40];

/// A script and its source.
type Entry = (Rc<Program>, Rc<[u8]>);

pub struct Scripts {
    vm: Rc<Vm>,
    by_sha: HashMap<Box<[u8]>, Entry>,
    /// Spares `EVAL` the SHA-1 of a script that it has seen before.
    by_source: HashMap<Rc<[u8]>, Rc<Program>>,
    /// Those that came by `EVAL` alone.
    evictable: Vec<Rc<Program>>,
    uses: Cell<u64>,
    source_bytes: usize,
    /// How many scripts have been dropped to make room.
    pub evicted: u64,
}

impl Default for Scripts {
    fn default() -> Self {
        Self::with_memory_limit(DEFAULT_MEMORY_LIMIT)
    }
}

impl Scripts {
    fn with_memory_limit(bytes: usize) -> Self {
        Scripts {
            vm: sandbox::new_vm(bytes),
            by_sha: HashMap::default(),
            by_source: HashMap::default(),
            evictable: Vec::new(),
            uses: Cell::new(0),
            source_bytes: 0,
            evicted: 0,
        }
    }

    /// Compiles a script and keeps it until a flush.
    pub fn load(&mut self, source: &[u8]) -> Result<Rc<Program>, String> {
        let Some(program) = self.by_source.get(source) else { return self.compile(source) };
        self.evictable.retain(|other| !Rc::ptr_eq(other, program));
        Ok(Rc::clone(program))
    }

    /// Compiles a script, and keeps it while it is among the most recently used.
    pub fn prepare(&mut self, source: &[u8]) -> Result<Rc<Program>, String> {
        if let Some(program) = self.by_source.get(source) {
            return Ok(self.touch(program));
        }
        let program = self.compile(source)?;
        self.evictable.push(self.touch(&program));
        if self.evictable.len() > MAX_EVICTABLE {
            self.evict();
        }
        Ok(program)
    }

    pub fn find(&self, sha: &[u8]) -> Option<Rc<Program>> {
        self.entry(sha).map(|(program, _)| self.touch(program))
    }

    pub fn source(&self, sha: &[u8]) -> Option<&[u8]> {
        self.entry(sha).map(|(_, source)| &**source)
    }

    /// Forgets every script, and starts over with a new Lua state.
    pub fn flush(&mut self) {
        *self = Scripts { evicted: self.evicted, ..Self::with_memory_limit(self.vm.memory_limit()) };
    }

    pub fn count(&self) -> usize {
        self.by_sha.len()
    }

    pub fn source_bytes(&self) -> usize {
        self.source_bytes
    }

    pub fn vm_bytes(&self) -> usize {
        self.vm.used_bytes()
    }

    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.vm.set_memory_limit(bytes);
    }

    fn entry(&self, sha: &[u8]) -> Option<&Entry> {
        self.by_sha.get(&Sha::try_from(sha).ok()?.map(|digit| digit.to_ascii_lowercase())[..])
    }

    fn touch(&self, program: &Rc<Program>) -> Rc<Program> {
        self.uses.update(|uses| uses + 1);
        program.last_used.set(self.uses.get());
        Rc::clone(program)
    }

    fn compile(&mut self, source: &[u8]) -> Result<Rc<Program>, String> {
        let (flags, code) = shebang::parse_script(source)?;
        let compiled = self.vm.enter(None, |stack| {
            let compiled = run::compile(stack, code, b"@user_script").map(|()| stack.anchor());
            run::tidy(stack);
            compiled.map_err(|cause| format!("ERR Error compiling script (new function): {cause}"))
        });
        let program = Rc::new(Program {
            function: compiled.ok_or(run::BUSY)??,
            name: sha1_hex(source),
            flags,
            description: None,
            kind: Kind::Script,
            last_used: Cell::new(0),
            vm: Rc::clone(&self.vm),
        });
        let source = Rc::<[u8]>::from(source);
        self.source_bytes += source.len();
        self.by_sha.insert(program.name.as_bytes().into(), (Rc::clone(&program), Rc::clone(&source)));
        self.by_source.insert(source, Rc::clone(&program));
        Ok(program)
    }

    fn evict(&mut self) {
        let oldest = (0..self.evictable.len()).min_by_key(|&index| self.evictable[index].last_used.get());
        let program = self.evictable.swap_remove(oldest.unwrap_or_default());
        if let Some((_, source)) = self.by_sha.remove(program.name.as_bytes()) {
            self.by_source.remove(&source);
            self.source_bytes -= source.len();
        }
        self.evicted += 1;
    }
}
