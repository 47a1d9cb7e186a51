//! Keyspace notifications.

use picket_commands::Change;
use picket_commands::EventClass;
use picket_proto::config::{Directive, Syntax};
use picket_proto::directive;

use super::{Scope, publish};
use crate::config::Config;
use crate::server::Server;

/// Every letter of `notify-keyspace-events`, in the order that they are shown.
const LETTERS: &str = "g$lshzxetdnKEm";

/// The letters that `A` stands for.
const ALL: &str = "g$lshzxetd";

pub const DIRECTIVE: Directive<Config> = directive!(
    "notify-keyspace-events",
    Config.notifications,
    Letters,
    "Which changes to publish, in Redis's letters: `K`, `E`, `A` and `g$lshzxetdmn`."
);

#[derive(Clone, Copy, Default)]
pub struct Notifications(u16);

impl Notifications {
    #[inline]
    pub fn any(self) -> bool {
        self.0 != 0
    }

    fn has(self, letter: char) -> bool {
        LETTERS.find(letter).is_some_and(|bit| self.0 & 1 << bit != 0)
    }
}

struct Letters;

impl Syntax<Notifications> for Letters {
    fn parse(&self, text: &str) -> Result<Notifications, String> {
        let bits = text
            .replace('A', ALL)
            .chars()
            .try_fold(0, |bits, letter| Some(bits | 1 << LETTERS.find(letter)?));
        bits.map(Notifications)
            .ok_or_else(|| "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".to_owned())
    }

    fn show(&self, chosen: &Notifications) -> String {
        LETTERS.chars().filter(|letter| chosen.has(*letter)).collect::<String>().replace(ALL, "A")
    }
}

fn letter(class: EventClass) -> char {
    match class {
        EventClass::Generic => 'g',
        EventClass::String => '$',
        EventClass::List => 'l',
        EventClass::Set => 's',
        EventClass::Hash => 'h',
        EventClass::SortedSet => 'z',
        EventClass::Expired => 'x',
        EventClass::Evicted => 'e',
        EventClass::Stream => 't',
        EventClass::Module => 'd',
        EventClass::New => 'n',
        EventClass::KeyMiss => 'm',
    }
}

pub fn notify(server: &mut Server, change: Change<'_>) {
    let chosen = server.config.notifications;
    let Change::Key { db, key, event } = change else { return };
    if !chosen.any()
        || !event.class.is_some_and(|class| chosen.has(letter(class)))
        || server.db.is_hidden(key.slot())
    {
        return;
    }
    if chosen.has('K') {
        let channel = [format!("__keyspace@{db}__:").as_bytes(), key.bytes()].concat();
        publish(server, Scope::Channel, &channel, event.name.as_bytes());
    }
    if chosen.has('E') {
        publish(server, Scope::Channel, format!("__keyevent@{db}__:{}", event.name).as_bytes(), key.bytes());
    }
}
