//! Logging in. The nodes hold the users, so the proxy asks one of them each time.

use std::sync::Arc;

use picket_proto::resp::encode_command;

use super::{Exchange, Links, Profile, Safety};
use crate::proxy::Proxy;
use crate::routes::Target;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Login {
    pub user: Option<Vec<u8>>,
    pub password: Vec<u8>,
}

impl Login {
    pub fn command(&self) -> Vec<&[u8]> {
        [Some(&b"AUTH"[..]), self.user.as_deref(), Some(&self.password)].into_iter().flatten().collect()
    }
}

/// Asks anew even if links of this user are open, since its password may have changed.
pub async fn verify(proxy: &Proxy, login: &Login) -> Result<(), String> {
    let profile = Profile { login: Some(login.clone()), ..Profile::default() };
    let outcome = ask(proxy, &proxy.pool.shared(&profile), &[&login.command()]).await;
    outcome.inspect_err(|_| proxy.pool.forget(&profile))
}

/// Whether a new connection needs no password. `RESET` makes an old connection as good as new.
pub async fn is_open(proxy: &Proxy) -> Result<bool, String> {
    match ask(proxy, &proxy.pool.anonymous, &[&[b"RESET"], &[b"PING"]]).await {
        Err(error) if error.starts_with("NOAUTH") => Ok(false),
        Err(error)
            if !["NOPERM", "BUSY", "LOADING", "MASTERDOWN"].iter().any(|code| error.starts_with(code)) =>
        {
            Err(error)
        }
        _ => Ok(true),
    }
}

async fn ask(proxy: &Proxy, links: &Arc<Links>, commands: &[&[&[u8]]]) -> Result<(), String> {
    let mut exchange = Exchange::unchained();
    let item = exchange.add(Target::Any, Safety::Repeatable, commands.len(), |out| {
        commands.iter().for_each(|command| encode_command(out, *command));
    });
    exchange.run(proxy, links, rand::random::<u16>().into()).await;
    exchange.frame(item).as_error().map_or(Ok(()), |error| Err(error.to_owned()))
}
