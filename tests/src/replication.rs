//! Masters and replicas, Picket's or a peer's.

use crate::{Launch, Server, eventually};

impl Launch {
    pub fn replica_of(self, master: &Server) -> Self {
        self.set("replicaof", format!("{} {}", master.host(), master.port()))
    }
}

impl Server {
    #[track_caller]
    pub fn follow(&self, master: &Server) {
        self.client().ok(format!("REPLICAOF {} {}", master.host(), master.port()));
    }

    /// Waits until it has applied everything that `master` has written so far.
    #[track_caller]
    pub fn wait_to_catch_up_with(&self, master: &Server) {
        let state = |server: &Server| {
            let mut client = server.client();
            (client.info("master_replid"), client.info_number("master_repl_offset"))
        };
        eventually(&format!("{} catches up with {}", self.addr(), master.addr()), || {
            let (wanted, reached) = (state(master), state(self));
            let is_up = self.info("master_link_status") == "up";
            if is_up && reached.0 == wanted.0 && reached.1 >= wanted.1 {
                Ok(())
            } else {
                Err((is_up, reached, wanted))
            }
        });
    }
}
