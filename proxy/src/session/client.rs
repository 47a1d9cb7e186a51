//! `CLIENT`, which through the proxy is about the proxy's own clients.

use std::sync::Arc;

use picket_proto::number::parse_u64;
use picket_proto::refusals::{excerpt, label};

use super::{Outcome, Session};
use crate::proxy::lock;
use crate::registry::{Client, Event};
use crate::table::Args;

const SYNTAX: &str = "ERR syntax error";

impl Session {
    pub(super) async fn client_command(&mut self, name: &str, args: Args<'_>) -> Outcome {
        let client = self.client.clone();
        if ["kill", "list", "unblock"].contains(&name) {
            self.check_permission(args).await?;
        }
        match name {
            "caching" => self.caching(args)?,
            "tracking" => self.track(args).await?,
            "trackinginfo" => self.describe_tracking().await?,
            "getredir" => {
                let redirect = self.redirect_number();
                self.reply().integer(redirect);
            }
            "id" => self.reply().integer(client.id),
            "getname" => self
                .reply()
                .bulk_or_null(Some(&lock(&client.description).name).filter(|name| !name.is_empty())),
            "setname" => {
                lock(&client.description).name = label(args.at(2), "Client names")?;
                self.reply().ok();
            }
            "setinfo" => {
                set_info(&client, args)?;
                self.reply().ok();
            }
            // Capabilities are hints, and the proxy never redirects.
            "capa" => self.reply().ok(),
            "info" => self.reply().text(line(&client)),
            "list" => {
                let lines: String = self.filtered(args, false)?.iter().map(|client| line(client)).collect();
                self.reply().text(lines);
            }
            "kill" => self.kill(args)?,
            "unblock" => self.unblock(args)?,
            _ => return Err(format!("ERR 'client|{name}' is not available through the proxy")),
        }
        Ok(())
    }

    fn filtered(&self, args: Args<'_>, mut skip_me: bool) -> Result<Vec<Arc<Client>>, String> {
        let (mut clients, mut rest) = (self.proxy.registry.all(), args.from(2).peekable());
        while let Some(filter) = rest.next() {
            let value = excerpt(rest.next().ok_or(SYNTAX)?);
            let mut keep = |field: fn(&Client) -> String| clients.retain(|client| field(client) == value);
            match excerpt(filter).to_ascii_lowercase().as_str() {
                "addr" => keep(|client| client.peer.to_string()),
                "name" => keep(|client| lock(&client.description).name.clone()),
                "user" => keep(|client| lock(&client.description).user.clone()),
                "type" => keep(|client| {
                    if lock(&client.description).subscriptions == [0; 3] { "normal" } else { "pubsub" }
                        .to_owned()
                }),
                "skipme" => skip_me = value.eq_ignore_ascii_case("yes"),
                "id" => {
                    let more = std::iter::from_fn(|| rest.next_if(|id| parse_u64(id).is_some()));
                    let ids: Vec<Option<u64>> =
                        more.map(parse_u64).chain([Some(value.parse().map_err(|_| SYNTAX)?)]).collect();
                    clients.retain(|client| ids.contains(&Some(client.id)));
                }
                _ => {
                    return Err(
                        "ERR the proxy filters clients by ID, ADDR, NAME, USER, TYPE and SKIPME only"
                            .to_owned(),
                    );
                }
            }
        }
        clients.retain(|client| !skip_me || client.id != self.client.id);
        Ok(clients)
    }

    fn kill(&mut self, args: Args<'_>) -> Outcome {
        let victims = if args.len() == 3 {
            let found = self
                .proxy
                .registry
                .all()
                .into_iter()
                .find(|client| client.peer.to_string().as_bytes() == args.at(2));
            let found = found.ok_or("ERR No such client")?;
            self.reply().ok();
            vec![found]
        } else {
            self.filtered(args, true).inspect(|victims| self.reply().integer(victims.len()))?
        };
        victims.iter().for_each(|victim| victim.post(Event::Close));
        Ok(())
    }

    fn unblock(&mut self, args: Args<'_>) -> Outcome {
        let with_error = args.is(3, "error");
        if args.len() > 3 + usize::from(with_error || args.is(3, "timeout")) {
            return Err("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR".to_owned());
        }
        let id = parse_u64(args.at(2)).ok_or("ERR value is not an integer or out of range")?;
        let blocked = self.proxy.registry.get(id).filter(|client| lock(&client.description).is_blocked);
        blocked.iter().for_each(|client| client.post(Event::Unblock { with_error }));
        self.reply().integer(u8::from(blocked.is_some()));
        Ok(())
    }
}

fn set_info(client: &Client, args: Args<'_>) -> Outcome {
    let (description, name) = (&mut *lock(&client.description), excerpt(args.at(2)));
    let field = match name.to_ascii_lowercase().as_str() {
        "lib-name" => &mut description.library_name,
        "lib-ver" => &mut description.library_version,
        _ => return Err(format!("ERR Unrecognized option '{name}'")),
    };
    *field = label(args.at(3), &name)?;
    Ok(())
}

fn line(client: &Client) -> String {
    let about = lock(&client.description);
    let [channels, patterns, shard_channels] = about.subscriptions;
    let flag = if about.is_blocked {
        'b'
    } else if about.subscriptions == [0; 3] {
        'N'
    } else {
        'P'
    };
    format!(
        "id={} addr={} name={} age={} flags={flag} db={} sub={channels} psub={patterns} ssub={shard_channels} \
         user={} resp={} lib-name={} lib-ver={}\n",
        client.id,
        client.peer,
        about.name,
        client.connected_at.elapsed().as_secs(),
        about.db,
        about.user,
        about.protocol.version(),
        about.library_name,
        about.library_version,
    )
}
