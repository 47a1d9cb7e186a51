//! Picket's keyspace and its value types.
