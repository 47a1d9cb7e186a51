//! How a handler asks to wait for data.

use std::time::Duration;

use picket_keyspace::{Key, KeyList};

use super::Db;
use crate::OwnedArgs;

/// A request to run the command again once one of some keys, in the selected database, has changed.
pub struct Block {
    pub keys: KeyList,
    /// The type of value that can serve the command.
    pub type_name: &'static str,
    /// `None` is for ever.
    pub timeout: Option<Duration>,
    /// The command to run then, if not the same one.
    pub retry_args: Option<OwnedArgs>,
}

impl Db {
    /// False inside a transaction or script, where a blocking command answers as if its time were up.
    #[inline]
    pub fn may_block(&self) -> bool {
        self.may_block
    }

    #[inline]
    pub fn set_may_block(&mut self, may_block: bool) {
        self.may_block = may_block;
    }

    /// The handler writes no reply after this.
    pub fn block_on<'a>(
        &mut self,
        keys: impl IntoIterator<Item = Key<'a>>,
        type_name: &'static str,
        timeout: Option<Duration>,
        retry_args: Option<Vec<Vec<u8>>>,
    ) {
        let mut block = Block {
            keys: KeyList::default(),
            type_name,
            timeout,
            retry_args: retry_args.map(OwnedArgs::from_iter),
        };
        keys.into_iter().for_each(|key| block.keys.push(key));
        self.block = Some(block);
    }

    #[inline]
    pub fn take_block(&mut self) -> Option<Block> {
        self.block.as_ref()?;
        self.block.take()
    }
}
