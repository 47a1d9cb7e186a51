//! Client-side caching. A tracking client gets links of its own, and the nodes track those.

use std::sync::Arc;

use picket_proto::number::parse_u64;
use picket_proto::resp::{Frame, Protocol, encode_command};

use super::{Outcome, Session};
use crate::registry::Event;
use crate::table::Args;
use crate::upstream::{Failure, Link};

#[derive(Clone, Default)]
pub struct Tracking {
    /// The options for the nodes: all but `REDIRECT`, which names a client of the proxy.
    options: Vec<Vec<u8>>,
    redirect: Option<u64>,
    /// The answer of a `CLIENT CACHING` that is yet to go out with its command.
    pub caching: Option<&'static str>,
    /// The links on which broadcasts are known to flow.
    broadcasting: Vec<Arc<Link>>,
    /// Broadcasts have flowed, so a link that is new may have missed some.
    has_broadcast: bool,
    /// The client may have cached something.
    pub has_begun: bool,
}

impl Tracking {
    pub fn command(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let words =
            [&b"CLIENT"[..], b"TRACKING", b"ON"].into_iter().chain(self.options.iter().map(Vec::as_slice));
        encode_command(&mut out, words.collect::<Vec<_>>());
        out
    }

    fn has(&self, word: &str) -> bool {
        let mut options = self.options.iter();
        while let Some(option) = options.next() {
            if option.eq_ignore_ascii_case(word.as_bytes()) {
                return true;
            }
            if option.eq_ignore_ascii_case(b"prefix") {
                options.next();
            }
        }
        false
    }
}

impl Session {
    pub(super) async fn track(&mut self, args: Args<'_>) -> Outcome {
        let wanted = if args.is(2, "off") { None } else { Some(self.parse_tracking(args)?) };
        let before = (std::mem::replace(&mut self.tracking, wanted), self.links.clone());
        self.choose_links();
        // The nodes judge the options, when the first link is made.
        if let Err(error) =
            self.ask(&[b"PROXY", b"CHAIN", b"0"]).await.map(drop).and(self.repair_tracking().await)
        {
            (self.tracking, self.links) = before;
            return Err(error);
        }
        self.spoil_watch();
        self.reply().ok();
        Ok(())
    }

    /// Options add to those in force, as on a node.
    fn parse_tracking(&self, args: Args<'_>) -> Result<Tracking, String> {
        if !args.is(2, "on") {
            return Err("ERR syntax error".to_owned());
        }
        let (mut tracking, mut rest) = (self.tracking.clone().unwrap_or_default(), args.from(3));
        while let Some(option) = rest.next() {
            if option.eq_ignore_ascii_case(b"redirect") {
                let target =
                    rest.next().and_then(parse_u64).filter(|id| self.proxy.registry.get(*id).is_some());
                tracking.redirect =
                    Some(target.ok_or("ERR The client ID you want redirect to does not exist")?);
            } else {
                let value = option.eq_ignore_ascii_case(b"prefix").then(|| rest.next()).flatten();
                tracking.options.extend([option].into_iter().chain(value).map(<[u8]>::to_vec));
            }
        }
        Ok(tracking)
    }

    pub(super) fn caching(&mut self, args: Args<'_>) -> Outcome {
        let (answer, mode) = if args.is(2, "yes") { ("YES", "OPTIN") } else { ("NO", "OPTOUT") };
        let tracking = self.tracking.as_mut().filter(|tracking| tracking.has(mode) && args.is(2, answer));
        tracking
            .ok_or_else(|| {
                format!("ERR CLIENT CACHING {answer} is only valid when tracking is enabled in {mode} mode.")
            })?
            .caching = Some(answer);
        self.reply().ok();
        Ok(())
    }

    pub(super) fn redirect_number(&self) -> i64 {
        self.tracking.as_ref().map_or(-1, |tracking| tracking.redirect.unwrap_or(0) as i64)
    }

    pub(super) async fn describe_tracking(&mut self) -> Outcome {
        let (info, redirect) = (self.ask(&[b"CLIENT", b"TRACKINGINFO"]).await?, self.redirect_number());
        let mut reply = self.reply();
        reply.map(3);
        info.get("flags").unwrap_or(&Frame::Null).write(reply.field("flags"));
        reply.field("redirect").integer(redirect);
        info.get("prefixes").unwrap_or(&Frame::Null).write(reply.field("prefixes"));
        Ok(())
    }

    /// Broadcasts need a link to every master, even one that the client has never read from.
    pub(super) async fn repair_tracking(&mut self) -> Outcome {
        let Some(tracking) = self.tracking.as_mut().filter(|tracking| tracking.has("bcast")) else {
            return Ok(());
        };
        let (routes, before) = (self.routes.borrow().clone(), std::mem::take(&mut tracking.broadcasting));
        let mut has_gap = false;
        for link in routes.masters().map(|master| self.links.to(master, false)) {
            if !before.iter().any(|old| Arc::ptr_eq(old, &link)) {
                match link.submit(1, |out| encode_command(out, ["PROXY", "CHAIN", "0"])).await.failure {
                    None => has_gap = tracking.has_broadcast,
                    Some(Failure::Refused(error)) => return Err(error),
                    Some(_) => {
                        self.needs_repair = true;
                        continue;
                    }
                }
            }
            tracking.broadcasting.push(link);
        }
        tracking.has_broadcast = true;
        if has_gap {
            self.invalidate_all();
        }
        Ok(())
    }

    pub(super) fn invalidate_all(&mut self) {
        self.invalidate(Frame::Null);
    }

    pub(super) fn invalidate(&mut self, keys: Frame) {
        let Some(tracking) = &self.tracking else { return };
        match tracking.redirect.map(|id| (id, self.proxy.registry.get(id))) {
            None => self.write_invalidation(&keys, false),
            Some((_, Some(target))) => target.post(Event::Invalidate(keys)),
            Some((id, None)) if self.profile.protocol == Protocol::Resp3 => {
                let mut reply = self.reply();
                reply.push(2);
                reply.field("tracking-redir-broken").integer(id);
            }
            Some(_) => {}
        }
    }

    pub(super) fn write_invalidation(&mut self, keys: &Frame, was_redirected: bool) {
        let heading: &[&str] = match self.profile.protocol {
            Protocol::Resp3 => &["invalidate"],
            Protocol::Resp2 if was_redirected && self.subscriptions.any() => {
                &["message", "__redis__:invalidate"]
            }
            Protocol::Resp2 => return,
        };
        let mut reply = self.reply();
        reply.push(heading.len() + 1);
        heading.iter().for_each(|word| reply.bulk(word));
        keys.write(&mut reply);
    }
}
