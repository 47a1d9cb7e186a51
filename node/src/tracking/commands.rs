//! `CLIENT TRACKING` and its companions.

use picket_commands::{Args, Error, Reply, excerpt};

use super::Tracker;
use crate::client::{ClientId, Modes};
use crate::server::Server;

pub fn tracking(
    server: &mut Server,
    id: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let (mut wanted, prefixes) = parse_options(server, args)?;
    if args.rest(2).choice(&[("on", true), ("off", false)]).ok_or(Error::SYNTAX)? {
        check_modes(server.clients[id].tracker.as_deref(), &wanted, &prefixes)?;
        wanted.prefixes =
            server.clients[id].tracker.as_ref().map(|old| old.prefixes.clone()).unwrap_or_default();
        let prefixes = if wanted.broadcast && prefixes.is_empty() {
            vec![&b""[..]]
        } else {
            add_prefixes(&wanted, prefixes)?
        };
        for prefix in prefixes {
            wanted.prefixes.insert(prefix.into());
            server.tracking.prefixes.entry(prefix.into()).or_default().clients.insert(id);
        }
        server.tracking.clients.insert(id);
        server.clients[id].tracker = Some(Box::new(wanted));
    } else {
        super::disable(server, id);
    }
    reply.ok();
    Ok(())
}

fn parse_options<'a>(server: &Server, args: Args<'a>) -> Result<(Tracker, Vec<&'a [u8]>), Error> {
    let (mut rest, mut tracker, mut prefixes) = (args.rest(3), Tracker::default(), Vec::new());
    while !rest.is_empty() {
        if rest.option("redirect", 1) {
            if tracker.redirect.is_some() {
                return Err(Error::new("ERR A client can only redirect to a single other client"));
            }
            let target = server.clients.numbered(rest.integer()? as u64);
            tracker.redirect =
                Some(target.ok_or(Error::new("ERR The client ID you want redirect to does not exist"))?.id);
        } else if rest.option("prefix", 1) {
            prefixes.push(rest.value()?);
        } else {
            let Tracker { broadcast, opt_in, opt_out, no_loop, .. } = &mut tracker;
            let switches =
                [("bcast", broadcast), ("optin", opt_in), ("optout", opt_out), ("noloop", no_loop)];
            *switches.into_iter().find(|(word, _)| rest.flag(word)).ok_or(Error::SYNTAX)?.1 = true;
        }
    }
    Ok((tracker, prefixes))
}

fn check_modes(old: Option<&Tracker>, new: &Tracker, prefixes: &[&[u8]]) -> Result<(), Error> {
    let switched = |mode: &str| {
        format!(
            "ERR You can't switch {mode} before disabling tracking for this client, and then re-enabling it with a different mode."
        )
    };
    Err(if !new.broadcast && !prefixes.is_empty() {
        Error::new("ERR PREFIX option requires BCAST mode to be enabled")
    } else if old.is_some_and(|old| old.broadcast != new.broadcast) {
        switched("BCAST mode on/off").into()
    } else if new.broadcast && (new.opt_in || new.opt_out) {
        Error::new("ERR OPTIN and OPTOUT are not compatible with BCAST")
    } else if new.opt_in && new.opt_out {
        Error::new("ERR You can't specify both OPTIN mode and OPTOUT mode")
    } else if old.is_some_and(|old| (old.opt_in && new.opt_out) || (old.opt_out && new.opt_in)) {
        switched("OPTIN/OPTOUT mode").into()
    } else {
        return Ok(());
    })
}

/// No prefix may start with another, or a client would be told twice. In sorted order, such two are neighbours.
fn add_prefixes<'a>(tracker: &Tracker, new: Vec<&'a [u8]>) -> Result<Vec<&'a [u8]>, Error> {
    let existing = tracker.prefixes.iter().map(|prefix| (&**prefix, 0));
    let mut all: Vec<(&[u8], usize)> = existing.chain(new.iter().copied().zip(1..)).collect();
    all.sort_unstable();
    let overlap = all.windows(2).find(|pair| pair[1].0.starts_with(pair[0].0) && pair[0].1 + pair[1].1 > 0);
    let Some(&[one, other]) = overlap else { return Ok(new) };
    let (earlier, later) = if one.1 < other.1 { (one, other) } else { (other, one) };
    let (subject, relation, object) =
        if earlier.1 == 0 { (later, "an existing", earlier) } else { (earlier, "another provided", later) };
    let (subject, object) = (excerpt(subject.0), excerpt(object.0));
    Err(format!("ERR Prefix '{subject}' overlaps with {relation} prefix '{object}'. Prefixes for a single client must not overlap.").into())
}

pub fn caching(
    server: &mut Server,
    id: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let client = &mut server.clients[id];
    let tracker = client.tracker.as_ref().ok_or(Error::new(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    let choices = [("yes", ("YES", "OPTIN", tracker.opt_in)), ("no", ("NO", "OPTOUT", tracker.opt_out))];
    let (answer, mode, is_on) = args.rest(2).choice(&choices).ok_or(Error::SYNTAX)?;
    if !is_on {
        return Err(format!(
            "ERR CLIENT CACHING {answer} is only valid when tracking is enabled in {mode} mode."
        )
        .into());
    }
    client.modes.insert(Modes::CACHING);
    server.modes_just_set.insert(Modes::CACHING | Modes::ASKING);
    reply.ok();
    Ok(())
}

pub fn get_redirect(
    server: &mut Server,
    id: ClientId,
    _: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    reply.integer(server.clients[id].tracker.as_deref().map_or(-1, Tracker::redirect_number));
    Ok(())
}

pub fn tracking_info(
    server: &mut Server,
    id: ClientId,
    _: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let (client, off) = (&server.clients[id], Tracker::default());
    let (tracker, chosen) =
        (client.tracker.as_deref().unwrap_or(&off), client.modes.contains(Modes::CACHING));
    let flags = [
        ("on", client.tracker.is_some()),
        ("off", client.tracker.is_none()),
        ("bcast", tracker.broadcast),
        ("optin", tracker.opt_in),
        ("caching-yes", tracker.opt_in && chosen),
        ("optout", tracker.opt_out),
        ("caching-no", tracker.opt_out && chosen),
        ("noloop", tracker.no_loop),
        ("broken_redirect", tracker.redirect_broken),
    ];
    let flags = flags.iter().filter(|(_, is_set)| *is_set);
    reply.map(3);
    reply.field("flags").set(flags.clone().count());
    flags.for_each(|(name, _)| reply.bulk(name));
    reply.field("redirect").integer(client.tracker.as_deref().map_or(-1, Tracker::redirect_number));
    reply.field("prefixes").bulks(&tracker.prefixes);
    Ok(())
}
