//! Through the proxy, three shards answer as one node does.

use picket_tests::{Cluster, Server, Value};

const SERIES: u32 = 12;

fn load(server: &Server) {
    let mut client = server.client();
    for series in 0..SERIES {
        client.ok(format!("TS.CREATE s{series} LABELS kind heat floor {}", series % 2));
    }
    for tick in 0..3 {
        // The series overlap only partly in time.
        let samples =
            (0..SERIES).map(|series| format!("s{series} {} {}", series / 4 + tick, series * series + tick));
        let times: Vec<i64> = (0..SERIES).map(|series| (series / 4 + tick).into()).collect();
        client.check(format!("TS.MADD {}", samples.collect::<Vec<_>>().join(" ")), times);
    }
}

/// Every word of a reply, sorted, since shards answer in no particular order.
fn words(reply: &Value) -> Vec<String> {
    let mut words: Vec<_> = reply.to_string().split(|c| " ,:\"[]{}".contains(c)).map(str::to_owned).collect();
    words.sort();
    words
}

#[test]
fn label_queries_are_merged_across_shards() {
    let (cluster, single) = (Cluster::start(3, 0), Server::node());
    let proxy = cluster.proxy().start();
    load(&proxy);
    load(&single);
    assert!(cluster.nodes.iter().all(|node| !node.call("TS.QUERYINDEX kind=heat").items().is_empty()));

    for (mut merged, mut whole) in [(proxy.client(), single.client()), (proxy.client3(), single.client3())] {
        for query in [
            "TS.QUERYINDEX floor=1",
            "TS.MGET WITHLABELS FILTER kind=heat",
            "TS.MREVRANGE - + AGGREGATION count 2 FILTER kind=heat",
            "TS.MRANGE - + WITHLABELS FILTER kind=heat GROUPBY floor REDUCE avg",
            "TS.MRANGE - + COUNT 2 FILTER kind=heat GROUPBY kind REDUCE range",
            "TS.MRANGE - + FILTER kind=none GROUPBY kind REDUCE sum",
            "TS.MRANGE - + FILTER kind=heat GROUPBY kind REDUCE median",
        ] {
            assert_eq!(words(&merged.call(query)), words(&whole.call(query)), "{query}");
        }
    }

    let query = "TS.MREVRANGE - + COUNT 4 FILTER kind=heat GROUPBY kind REDUCE var.s";
    let (merged, whole) = (proxy.call(query), single.call(query));
    assert_eq!(merged[0][2].items().len(), 4);
    for (merged, whole) in merged[0][2].items().iter().zip(whole[0][2].items()) {
        assert_eq!(merged[0].int(), whole[0].int());
        assert!(
            (merged[1].parse::<f64>() - whole[1].parse::<f64>()).abs() < 1e-9,
            "{merged} against {whole}"
        );
    }
}
