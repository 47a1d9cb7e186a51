//! Picket's data commands and the write path that they share.
