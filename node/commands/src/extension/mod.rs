//! Value types beyond Redis's own.
//!
//! Each is one module here, with its value, its stored form and its commands, and one name in the
//! list below. The engine knows them only as [`picket_keyspace::Extension`].

mod bloom;
mod stored;
mod timeseries;

use picket_keyspace::ExtensionKind;

use crate::{DataCommand, Group};

macro_rules! register {
    ($($module:ident),*) => {
        /// The types that a file or a `RESTORE` payload may hold.
        pub static KINDS: &[&ExtensionKind] = &[$(&$module::KIND),*];

        pub const FAMILIES: &[(Group, &[DataCommand])] = &[$(($module::GROUP, $module::COMMANDS)),*];
    };
}

register!(bloom, timeseries);
