//! The peers are the versions that the manual names.

use picket_tests::{Launch, Peer};

#[test]
fn each_peer_is_the_version_it_is_named_for() {
    for peer in [Peer::Valkey9, Peer::Redis8, Peer::Redis7, Peer::Redis6] {
        let (product, version) = peer.name().split_once(' ').unwrap();
        let reported = Launch::peer(peer).start().info(&format!("{}_version", product.to_lowercase()));
        assert!(reported.starts_with(version), "{peer:?} is {reported}");
    }
}
