//! The commands that choose a client's user, database and protocol, and so its links.

use std::sync::Arc;

use picket_proto::hello::{self, Hello};
use picket_proto::number::parse_i64;
use picket_proto::refusals;

use super::{Outcome, Session, Subscriptions};
use crate::proxy::lock;
use crate::table::{Args, Table};
use crate::upstream::{Login, Profile, login};

impl Session {
    /// Lets in a client that has not logged in, if the nodes would.
    pub(super) async fn enter(&mut self) -> Outcome {
        if !login::is_open(&self.proxy).await? {
            return Err(refusals::NO_AUTH.to_owned());
        }
        self.refuse_stranger()?;
        self.learn_table().await
    }

    /// For when the nodes want no password. They see only the proxy's address, so it must do the refusing.
    fn refuse_stranger(&mut self) -> Outcome {
        self.is_closing |= self.is_stranger();
        if self.is_stranger() { Err(refusals::PROTECTED_MODE.to_owned()) } else { Ok(()) }
    }

    fn is_stranger(&self) -> bool {
        self.proxy.config.protected_mode && !self.client.peer.ip().to_canonical().is_loopback()
    }

    async fn learn_table(&mut self) -> Outcome {
        self.table = lock(&self.proxy.table).clone();
        if self.table.is_none() {
            let table = Table::parse(&self.ask(&[b"PROXY", b"COMMANDS"]).await?);
            self.table =
                Some(Arc::new(table.ok_or("ERR the node's description of its commands cannot be read")?));
            lock(&self.proxy.table).clone_from(&self.table);
        }
        Ok(())
    }

    async fn log_in(&mut self, user: Option<&[u8]>, password: &[u8]) -> Outcome {
        if self.is_stranger() && login::is_open(&self.proxy).await? {
            self.refuse_stranger()?;
        }
        let login = Login { user: user.map(<[u8]>::to_vec), password: password.to_vec() };
        login::verify(&self.proxy, &login).await?;
        self.change_profile(Profile { login: Some(login), ..self.profile.clone() });
        self.learn_table().await
    }

    fn change_profile(&mut self, profile: Profile) {
        if profile != self.profile {
            self.profile = profile;
            self.spoil_watch();
            self.choose_links();
        }
    }

    pub(super) fn choose_links(&mut self) {
        self.links = match &self.tracking {
            Some(tracking) => {
                self.proxy.pool.listening(&self.profile, &self.client, Some(tracking.command()))
            }
            None => self.proxy.pool.shared(&self.profile),
        };
        // What the old links tracked is forgotten with them.
        if self.tracking.as_mut().is_some_and(|tracking| std::mem::replace(&mut tracking.has_begun, true)) {
            self.invalidate_all();
            self.needs_repair = true;
        }
    }

    pub(super) async fn auth(&mut self, args: Args<'_>) -> Outcome {
        match args.len() {
            1 => return Err(refusals::arity("auth")),
            2 => self.log_in(None, args.at(1)).await?,
            3 => self.log_in(Some(args.at(1)), args.at(2)).await?,
            _ => return Err("ERR syntax error".to_owned()),
        }
        self.reply().ok();
        Ok(())
    }

    pub(super) async fn hello(&mut self, args: Args<'_>) -> Outcome {
        let Hello { protocol, login, name } = Hello::parse(args.from(1))?;
        match login {
            Some((user, password)) => self.log_in(Some(user), password).await?,
            None if self.table.is_some() => {}
            None => {
                self.enter().await.map_err(|error| error.replace(refusals::NO_AUTH, hello::NEEDS_LOGIN))?
            }
        }
        self.change_profile(Profile {
            protocol: protocol.unwrap_or(self.profile.protocol),
            ..self.profile.clone()
        });
        if let Some(name) = name {
            lock(&self.client.description).name = name;
        }
        let id = self.client.id;
        hello::greet(&mut self.reply(), id, "standalone", "master", None);
        Ok(())
    }

    pub(super) async fn select(&mut self, args: Args<'_>) -> Outcome {
        let db = parse_i64(args.at(1)).ok_or("ERR value is not an integer or out of range")?;
        let db = u64::try_from(db).map_err(|_| "ERR DB index is out of range")?;
        if db != self.profile.db {
            // A link that is made for the new database tells whether the nodes have it.
            let profile = Profile { db, ..self.profile.clone() };
            let links = std::mem::replace(&mut self.links, self.proxy.pool.shared(&profile));
            let checked = self.check_permission(args).await;
            self.links = links;
            checked.inspect_err(|_| self.proxy.pool.forget(&profile))?;
            self.change_profile(profile);
        }
        self.reply().ok();
        Ok(())
    }

    pub(super) fn reset(&mut self) {
        self.release_watch();
        (self.table, self.transaction, self.tracking) = (None, None, None);
        self.subscriptions = Subscriptions::default();
        self.profile = Profile { lane: self.profile.lane, ..Profile::default() };
        self.reads_replicas = self.proxy.config.read_from_replicas;
        self.choose_links();
        lock(&self.client.description).name.clear();
        self.reply().simple("RESET");
    }
}
