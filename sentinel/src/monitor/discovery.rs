//! Finding the other sentinels by their announcements on the monitored servers.

use std::collections::BTreeMap;
use std::time::Duration;

use picket_control::Address;
use picket_control::topology::Monitored;

use crate::machine::votes::SentinelId;

pub const CHANNEL: &str = "__sentinel__:hello";
pub const HELLO_INTERVAL: Duration = Duration::from_secs(1);
/// For how long nobody new must have been heard, so that sentinels that start together found one group.
const SETTLING: Duration = Duration::from_secs(3);
const LIFETIME: Duration = Duration::from_secs(10);
const MAX_SENTINELS: usize = 64;

/// Redis Sentinel's announcement. A control port other than the default follows the port, after `@`.
pub fn hello(id: SentinelId, address: &Address, name: &str, set: &Monitored) -> String {
    let (written, Monitored { master, epoch, .. }) = (address.to_string(), set);
    let ports = written.rsplit(':').next().unwrap_or_default();
    format!("{},{ports},{id:040x},{epoch},{name},{},{},{epoch}", address.host, master.host, master.port)
}

/// The sender, if it is a Picket sentinel that watches `name`. Redis Sentinel's ids are longer than ours.
pub fn sender(hello: &str, name: &str) -> Option<Address> {
    let [host, ports, id, _, watched, _, _, _] = hello.splitn(9, ',').collect::<Vec<_>>()[..] else {
        return None;
    };
    SentinelId::from_str_radix(id, 16).ok().filter(|_| watched == name)?;
    format!("{host}:{ports}").parse().ok()
}

/// The sentinels that were heard lately. This one hears itself too.
#[derive(Default)]
pub struct Discovery {
    heard: BTreeMap<Address, Duration>,
    last_arrival: Duration,
}

impl Discovery {
    /// Returns the whole group, once that has settled and is large enough to reach `quorum`.
    pub fn hear(&mut self, now: Duration, sender: Address, quorum: usize) -> Option<Vec<Address>> {
        self.heard.retain(|_, at| now.saturating_sub(*at) < LIFETIME);
        let has_room = self.heard.len() < MAX_SENTINELS || self.heard.contains_key(&sender);
        if has_room && self.heard.insert(sender, now).is_none() {
            self.last_arrival = now;
        }
        let is_settled = now.saturating_sub(self.last_arrival) >= SETTLING;
        (is_settled && self.heard.len() >= quorum).then(|| self.heard.keys().cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use picket_control::topology::{Endpoint, Tuning};

    use super::*;

    #[test]
    fn only_a_picket_sentinel_of_the_same_master_is_a_fellow() {
        let set = Monitored::new(Endpoint::parse("10.0.0.9", "6379").unwrap(), Tuning::new(2));
        for address in ["10.0.0.1:26379", "[::1]:26379@7000"] {
            let text = hello(7, &address.parse().unwrap(), "main", &set);
            assert_eq!(sender(&text, "main"), address.parse().ok());
            assert_eq!(sender(&text, "other"), None);
        }
        let from_redis = format!("10.0.0.2,26379,{},0,main,10.0.0.9,6379,0", "ab".repeat(20));
        for text in [from_redis.as_str(), "", ",,,,,,,", "a b,1,7,0,main,h,1,0"] {
            assert_eq!(sender(text, "main"), None, "{text}");
        }
    }

    #[test]
    fn a_group_needs_a_quorum_and_a_while_without_newcomers() {
        let mut discovery = Discovery::default();
        let history = [
            (0, "a:1", 0),
            (5, "a:1", 0),
            (6, "b:1", 0),
            (8, "c:1", 0),
            (10, "a:1", 0),
            (11, "b:1", 3),
            (18, "a:1", 2),
        ];
        for (second, address, size) in history {
            let group = discovery.hear(Duration::from_secs(second), address.parse().unwrap(), 2);
            assert_eq!(group.unwrap_or_default().len(), size, "at {second} s");
        }
    }
}
