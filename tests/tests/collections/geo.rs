use picket_tests::Server;

use crate::in_both_encodings;

#[test]
fn places_are_measured_and_found() {
    in_both_encodings(|client| {
        client.check("GEOADD g 13.361389 38.115556 Palermo 15.087269 37.502669 Catania", 2);
        client.check("ZSCORE g Palermo", "3479099956230698");
        client.check("GEOHASH g Palermo", ["sqc8b49rny0"]);
        client.check("GEODIST g Palermo Catania km", "166.2742");
        client.check(
            "GEOSEARCH g FROMLONLAT 15 37 BYRADIUS 200 km DESC WITHDIST",
            [["Palermo", "190.4424"], ["Catania", "56.4413"]],
        );
        client.check("GEOSEARCH g FROMMEMBER Catania BYBOX 400 100 km", ["Catania"]);
        client.check("GEOSEARCH g BYPOLYGON 3 12 37 14 37 13 39 WITHDIST", [["Palermo", "58889.3364"]]);
        client.fails("GEOADD g 0 86 Pole", "ERR invalid longitude,latitude pair");
    });
}

#[test]
fn a_search_crosses_the_date_line_and_the_pole() {
    let node = Server::node();
    let mut client = node.client();
    client.check("GEOADD g 179.9 0 west 180 0 line -179.9 0 east 0 85 near 179 85 far", 5);
    client.check("GEOSEARCH g FROMMEMBER west BYRADIUS 30 km ASC", ["west", "line", "east"]);
    client.check("GEOSEARCH g FROMMEMBER near BYRADIUS 1200 km ASC", ["near", "far"]);
    assert_eq!(client.run("GEOSEARCH g FROMLONLAT 0 0 BYBOX inf inf m").items().len(), 5);
}
