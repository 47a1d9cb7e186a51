//! The vocabulary of command rows, under the names that `COMMAND` and `ACL` use.

/// Defines an enum whose variants have names on the wire, and a bit set of them.
macro_rules! named_set {
    ($(#[$doc:meta])* $item:ident in $set:ident { $($(#[$variant_doc:meta])* $variant:ident = $name:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $item { $($(#[$variant_doc])* $variant),+ }

        impl $item {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),+ }
            }

            pub fn named(name: &[u8]) -> Option<Self> {
                Self::ALL.iter().copied().find(|item| name.eq_ignore_ascii_case(item.name().as_bytes()))
            }
        }

        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct $set(u32);

        impl $set {
            pub const fn of(items: &[$item]) -> Self {
                match items {
                    [] => Self(0),
                    [first, rest @ ..] => Self::of(rest).with(*first),
                }
            }

            #[inline]
            pub const fn with(self, item: $item) -> Self {
                Self(self.0 | 1 << item as u32)
            }

            #[inline]
            pub const fn without(self, item: $item) -> Self {
                Self(self.0 & !(1 << item as u32))
            }

            #[inline]
            pub const fn union(self, other: Self) -> Self {
                Self(self.0 | other.0)
            }

            #[inline]
            pub const fn has(self, item: $item) -> bool {
                self.0 & 1 << item as u32 != 0
            }

            #[inline]
            pub const fn intersects(self, other: Self) -> bool {
                self.0 & other.0 != 0
            }

            pub fn iter(self) -> impl Iterator<Item = $item> + Clone {
                $item::ALL.iter().copied().filter(move |item| self.has(*item))
            }
        }
    };
}

named_set! {
    Flag in Flags {
        Write = "write",
        ReadOnly = "readonly",
        /// Refused when memory is full.
        DenyOom = "denyoom",
        Admin = "admin",
        PubSub = "pubsub",
        NoScript = "noscript",
        Blocking = "blocking",
        /// Allowed while data is loading.
        Loading = "loading",
        /// Allowed on a replica that has lost its master and may not serve stale data.
        Stale = "stale",
        SkipMonitor = "skip_monitor",
        SkipSlowlog = "skip_slowlog",
        /// Served for an importing slot without `ASKING`.
        Asking = "asking",
        Fast = "fast",
        NoAuth = "no_auth",
        NoMandatoryKeys = "no_mandatory_keys",
        NoAsyncLoading = "no_async_loading",
        NoMulti = "no_multi",
        /// Allowed while a script runs past its time.
        AllowBusy = "allow_busy",
        /// Not a write, but may add to the replication stream. `COMMAND` does not show this or the rest.
        MayReplicate = "may_replicate",
        /// Needs `enable-debug-command`.
        Protected = "protected",
        /// Runs at once inside `MULTI`.
        Unqueued = "unqueued",
        /// Allowed for a RESP2 client that has subscriptions.
        Subscribed = "subscribed",
        /// Its arguments may hold a password, so `MONITOR` and `SLOWLOG` leave them out.
        Sensitive = "sensitive",
        /// Allowed for every user who has logged in.
        AnyUser = "any_user",
    }
}

impl Flag {
    pub fn is_public(self) -> bool {
        (self as u32) < Flag::MayReplicate as u32
    }
}

named_set! {
    /// What a command does with a key.
    KeyFlag in KeyFlags {
        RO = "RO",
        RW = "RW",
        OW = "OW",
        RM = "RM",
        Access = "access",
        Update = "update",
        Insert = "insert",
        Delete = "delete",
        /// Routed like a key, but a shard channel.
        NotKey = "not_key",
        Incomplete = "incomplete",
        VariableFlags = "variable_flags",
    }
}

named_set! {
    /// An ACL category.
    Category in Categories {
        Keyspace = "keyspace",
        Read = "read",
        Write = "write",
        Set = "set",
        SortedSet = "sortedset",
        List = "list",
        Hash = "hash",
        String = "string",
        Bitmap = "bitmap",
        HyperLogLog = "hyperloglog",
        Geo = "geo",
        Stream = "stream",
        PubSub = "pubsub",
        Admin = "admin",
        Fast = "fast",
        Slow = "slow",
        Blocking = "blocking",
        Dangerous = "dangerous",
        Connection = "connection",
        Transaction = "transaction",
        Scripting = "scripting",
        TimeSeries = "timeseries",
        Bloom = "bloom",
    }
}

/// A family of commands, as `COMMAND DOCS` and the manual group them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
    name: &'static str,
    category: Option<Category>,
}

#[expect(non_upper_case_globals, reason = "these read as variants, and a new value type can add its own")]
impl Group {
    pub const Generic: Self = Self::new("generic", Some(Category::Keyspace));
    pub const String: Self = Self::new("string", Some(Category::String));
    pub const Bitmap: Self = Self::new("bitmap", Some(Category::Bitmap));
    pub const HyperLogLog: Self = Self::new("hyperloglog", Some(Category::HyperLogLog));
    pub const List: Self = Self::new("list", Some(Category::List));
    pub const Hash: Self = Self::new("hash", Some(Category::Hash));
    pub const Set: Self = Self::new("set", Some(Category::Set));
    pub const SortedSet: Self = Self::new("sorted-set", Some(Category::SortedSet));
    pub const Geo: Self = Self::new("geo", Some(Category::Geo));
    pub const Stream: Self = Self::new("stream", Some(Category::Stream));
    pub const PubSub: Self = Self::new("pubsub", None);
    pub const Transactions: Self = Self::new("transactions", Some(Category::Transaction));
    pub const Scripting: Self = Self::new("scripting", Some(Category::Scripting));
    pub const Connection: Self = Self::new("connection", Some(Category::Connection));
    pub const Server: Self = Self::new("server", None);
    pub const Cluster: Self = Self::new("cluster", None);

    pub const fn new(name: &'static str, category: Option<Category>) -> Self {
        Self { name, category }
    }

    pub const fn name(self) -> &'static str {
        self.name
    }

    pub const fn category(self) -> Option<Category> {
        self.category
    }
}
