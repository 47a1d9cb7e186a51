//! What Picket's programs share: RESP, key slots and configuration syntax.
