//! What happened to a key.

/// The classes of `notify-keyspace-events`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventClass {
    Generic,
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
    Module,
    Expired,
    Evicted,
    KeyMiss,
    New,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// `None` if no keyspace notification is sent.
    pub class: Option<EventClass>,
    pub name: &'static str,
    /// Whether it fails transactions that watch the key, and invalidates clients' caches.
    pub modifies: bool,
}

impl Event {
    pub const DEL: Self = Self::new(EventClass::Generic, "del");
    pub const EXPIRE: Self = Self::new(EventClass::Generic, "expire");
    pub const PERSIST: Self = Self::new(EventClass::Generic, "persist");
    pub const EXPIRED: Self = Self::new(EventClass::Expired, "expired");
    pub const EVICTED: Self = Self::new(EventClass::Evicted, "evicted");
    pub const KEY_MISS: Self = Self::new(EventClass::KeyMiss, "keymiss").unwatched();
    pub const NEW: Self = Self::new(EventClass::New, "new").unwatched();
    /// A change that has no notification.
    pub const SILENT: Self = Self { class: None, name: "", modifies: true };

    pub const fn new(class: EventClass, name: &'static str) -> Self {
        Self { class: Some(class), name, modifies: true }
    }

    /// For a change that is replicated, but that `WATCH` and tracking do not see.
    pub const fn unwatched(self) -> Self {
        Self { modifies: false, ..self }
    }
}
