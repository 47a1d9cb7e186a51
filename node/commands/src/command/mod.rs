//! The row that describes a command. Dispatch, ACL, redirection, `COMMAND` and the manual all read it.
//!
//! ```text
//! pub const COMMANDS: &[DataCommand] = &[
//!     DataCommand::new("incrby", 3, incrby)
//!         .flags(&[Write, DenyOom, Fast])
//!         .keys(&[Keys::at(1, &[RW, Access, Update])])
//!         .summary("Adds to the integer at a key."),
//! ];
//! ```

mod flags;
mod keys;

pub use flags::{Categories, Category, Flag, Flags, Group, KeyFlag, KeyFlags};
pub use keys::{Begin, Find, KeyFinder, KeyPositions, Keys};

#[derive(Clone, Copy)]
pub struct Command<Run> {
    pub spec: Spec,
    pub run: Run,
}

/// Everything about a command but its handler.
#[derive(Clone, Copy)]
pub struct Spec {
    /// In lower case. A subcommand is `object|encoding`; its container needs no row of its own.
    pub name: &'static str,
    /// The number of arguments, the name included. `-n` stands for at least `n`.
    pub arity: i32,
    pub flags: Flags,
    pub keys: &'static [Keys],
    pub find_keys: Option<KeyFinder>,
    /// Where the field or member that the command looks up usually is, or 0. A hint for prefetching.
    pub member_index: usize,
    pub tips: &'static [&'static str],
    pub summary: &'static str,
    own_categories: Option<Categories>,
}

impl<Run: Copy> Command<Run> {
    pub const fn new(name: &'static str, arity: i32, run: Run) -> Self {
        let flags = Flags::of(&[]);
        let spec = Spec {
            name,
            arity,
            flags,
            keys: &[],
            find_keys: None,
            member_index: 0,
            tips: &[],
            summary: "",
            own_categories: None,
        };
        Self { spec, run }
    }

    pub const fn flags(mut self, flags: &[Flag]) -> Self {
        self.spec.flags = Flags::of(flags);
        self
    }

    pub const fn keys(mut self, keys: &'static [Keys]) -> Self {
        self.spec.keys = keys;
        self
    }

    /// For a command whose keys, or the rights that it needs on them, depend on its options.
    pub const fn find_keys(mut self, finder: KeyFinder) -> Self {
        self.spec.find_keys = Some(finder);
        self
    }

    pub const fn member_at(mut self, index: usize) -> Self {
        self.spec.member_index = index;
        self
    }

    /// ACL categories in place of the family's. Those that follow from the flags are added anyway.
    pub const fn categories(mut self, categories: &[Category]) -> Self {
        self.spec.own_categories = Some(Categories::of(categories));
        self
    }

    /// Routing tips, such as `request_policy:all_shards`.
    pub const fn tips(mut self, tips: &'static [&'static str]) -> Self {
        self.spec.tips = tips;
        self
    }

    pub const fn summary(mut self, summary: &'static str) -> Self {
        self.spec.summary = summary;
        self
    }
}

impl Spec {
    #[inline]
    pub fn accepts(&self, count: usize) -> bool {
        let wanted = self.arity.unsigned_abs() as usize;
        count == wanted || (self.arity < 0 && count > wanted)
    }

    /// The ACL categories of this command as a member of `group`.
    pub fn categories(&self, group: Group) -> Categories {
        let own = self.own_categories.unwrap_or(Categories::of(group.category().as_slice()));
        let has = |flag| self.flags.has(flag);
        let implied = [
            (has(Flag::Write), Category::Write),
            (has(Flag::ReadOnly) && group != Group::Scripting, Category::Read),
            (has(Flag::Admin), Category::Admin),
            (has(Flag::Admin), Category::Dangerous),
            (has(Flag::PubSub), Category::PubSub),
            (has(Flag::Blocking), Category::Blocking),
            (has(Flag::Fast), Category::Fast),
            (!has(Flag::Fast), Category::Slow),
        ];
        implied.into_iter().filter(|(applies, _)| *applies).fold(own, |all, (_, category)| all.with(category))
    }
}
