//! `GEOSEARCH` and its older relatives.

use picket_keyspace::{Element, Key, Members, SortedSet};
use picket_proto::number::parse_i64;

use super::shape::{Point, Shape};
use super::{cell, position, reply_distance, reply_point, unit};
use crate::KeyFlag::{Access, OW, RO, Update};
use crate::collection::store;
use crate::zset::event;
use crate::{Args, Db, Error, KeyFlags, KeyPositions, Reply, Rest, excerpt};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    AroundPoint { may_store: bool },
    AroundMember { may_store: bool },
    Search,
    SearchStore,
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Member,
    Coordinates,
}

#[derive(Default)]
struct Query<'a> {
    center: Point,
    origin: Option<Origin>,
    shape: Option<Shape>,
    meters_per_unit: f64,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    descending: Option<bool>,
    count: Option<usize>,
    /// Any `count` places will do, not only the nearest.
    any: bool,
    target: Option<Key<'a>>,
    store_distance: bool,
}

struct Place<'a> {
    member: Element<'a>,
    score: f64,
    distance: f64,
}

fn length(rest: &mut Rest<'_>, error: &'static str) -> Result<f64, Error> {
    rest.float().map_err(|_| Error::new(error))
}

impl<'a> Query<'a> {
    fn parse(args: Args<'a>, form: Form, set: Option<&SortedSet>) -> Result<Self, Error> {
        let mut query = Self { meters_per_unit: 1.0, ..Self::default() };
        let mut rest = args.rest(2);
        match form {
            Form::AroundPoint { .. } => {
                query.center = Point::parse(&mut rest)?;
                query.read_circle(&mut rest)?;
            }
            Form::AroundMember { .. } if set.is_none() => rest = args.rest(5),
            Form::AroundMember { .. } => {
                query.read_member(&mut rest, set)?;
                query.read_circle(&mut rest)?;
            }
            Form::Search => {}
            Form::SearchStore => (query.target, rest) = (Some(args.key(1)), args.rest(3)),
        }
        while !rest.is_empty() {
            let understood = query.read_reply_option(&mut rest)?
                || match form {
                    Form::AroundPoint { may_store } | Form::AroundMember { may_store } => {
                        may_store && query.read_target(&mut rest)?
                    }
                    Form::SearchStore if rest.flag("STOREDIST") => {
                        query.store_distance = true;
                        true
                    }
                    Form::Search | Form::SearchStore => query.read_area(&mut rest, set)?,
                };
            understood.then_some(()).ok_or(Error::SYNTAX)?;
        }
        query.check(args, form).map(|()| query)
    }

    fn read_reply_option(&mut self, rest: &mut Rest<'_>) -> Result<bool, Error> {
        let words = [
            ("WITHDIST", &mut self.with_distance),
            ("WITHHASH", &mut self.with_hash),
            ("WITHCOORD", &mut self.with_point),
            ("ANY", &mut self.any),
        ];
        if let Some((_, option)) = words.into_iter().find(|(word, _)| rest.flag(word)) {
            *option = true;
        } else if let Some(descending) = rest.choice(&[("ASC", false), ("DESC", true)]) {
            self.descending = Some(descending);
        } else if rest.option("COUNT", 1) {
            let count = usize::try_from(rest.integer()?).ok().filter(|count| *count > 0);
            self.count = Some(count.ok_or(Error::new("ERR COUNT must be > 0"))?);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn read_target(&mut self, rest: &mut Rest<'a>) -> Result<bool, Error> {
        let Some(store_distance) = rest.choice(TARGET_WORDS) else { return Ok(false) };
        (self.target, self.store_distance) = (Some(rest.key()?), store_distance);
        Ok(true)
    }

    fn read_area(&mut self, rest: &mut Rest<'_>, set: Option<&SortedSet>) -> Result<bool, Error> {
        let is_polygon = matches!(self.shape, Some(Shape::Polygon(_)));
        if !is_polygon && self.origin != Some(Origin::Coordinates) && rest.option("FROMMEMBER", 1) {
            self.read_member(rest, set)?;
        } else if !is_polygon && self.origin != Some(Origin::Member) && rest.option("FROMLONLAT", 2) {
            (self.center, self.origin) = (Point::parse(rest)?, Some(Origin::Coordinates));
        } else if matches!(self.shape, None | Some(Shape::Circle { .. })) && rest.option("BYRADIUS", 2) {
            self.read_circle(rest)?;
        } else if matches!(self.shape, None | Some(Shape::Box { .. })) && rest.option("BYBOX", 3) {
            let (width, height) =
                (length(rest, "ERR need numeric width")?, length(rest, "ERR need numeric height")?);
            if width < 0.0 || height < 0.0 {
                return Err(Error::new("ERR height or width cannot be negative"));
            }
            self.meters_per_unit = unit(rest)?;
            self.shape = Some(Shape::Box {
                width: width * self.meters_per_unit,
                height: height * self.meters_per_unit,
            });
        } else if (is_polygon || self.shape.is_none()) && self.origin.is_none() && rest.option("BYPOLYGON", 2)
        {
            let count = parse_i64(rest.value()?).and_then(|count| i32::try_from(count).ok());
            let count = count.ok_or(Error::new("ERR invalid number of vertices"))?;
            if count < 3 || count as usize > rest.len() / 2 {
                return Err(Error::new("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices"));
            }
            let vertices = (0..count).map(|_| Point::parse(rest)).collect::<Result<Vec<_>, _>>()?;
            (self.center, self.shape) = (Point::centroid(&vertices), Some(Shape::Polygon(vertices)));
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Without a key there is nothing to find, so any member will do.
    fn read_member(&mut self, rest: &mut Rest<'_>, set: Option<&SortedSet>) -> Result<(), Error> {
        let member = rest.value()?;
        if set.is_some() {
            self.center = position(set, member)
                .ok_or_else(|| format!("ERR member {} does not exist", excerpt(member)))?;
        }
        self.origin = Some(Origin::Member);
        Ok(())
    }

    fn read_circle(&mut self, rest: &mut Rest<'_>) -> Result<(), Error> {
        let radius = length(rest, "ERR need numeric radius")?;
        if radius < 0.0 {
            return Err(Error::new("ERR radius cannot be negative"));
        }
        self.meters_per_unit = unit(rest)?;
        self.shape = Some(Shape::Circle { radius: radius * self.meters_per_unit });
        Ok(())
    }

    fn extra_fields(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_hash) + usize::from(self.with_point)
    }

    fn check(&self, args: Args<'_>, form: Form) -> Result<(), Error> {
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        let problem = if self.target.is_some() && self.extra_fields() > 0 {
            let what = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            format!("{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")
        } else if is_search && self.origin.is_none() && !matches!(self.shape, Some(Shape::Polygon(_))) {
            format!("exactly one of FROMMEMBER or FROMLONLAT can be specified for {}", excerpt(&args[0]))
        } else if is_search && self.shape.is_none() {
            format!("exactly one of BYRADIUS, BYBOX and BYPOLYGON can be specified for {}", excerpt(&args[0]))
        } else if self.any && self.count.is_none() {
            "the ANY argument requires COUNT argument".to_owned()
        } else {
            return Ok(());
        };
        Err(format!("ERR {problem}").into())
    }

    fn find<'s>(&self, set: Option<&'s SortedSet>) -> Vec<Place<'s>> {
        let Some((set, shape)) = set.zip(self.shape.as_ref()) else { return Vec::new() };
        let count = self.count.unwrap_or(usize::MAX);
        let rank = |bound: u64| set.count_by_score(|score| score < bound as f64);
        // Starting near the center lets `ANY` stop sooner, and with nearer places.
        let mut cover = shape.cover(self.center);
        cover.sort_by_key(|cells| !cells.contains(&(cell::encode(self.center) as u64)));
        let candidates = cover.into_iter().flat_map(|cells| set.range(rank(cells.start)..rank(cells.end)));
        let inside = candidates.filter_map(|(member, score)| {
            let meters = shape.distance_within(self.center, cell::decode(score))?;
            Some(Place { member, score, distance: meters / self.meters_per_unit })
        });
        let mut places: Vec<_> = inside.take(if self.any { count } else { usize::MAX }).collect();
        if let Some(descending) = self.descending.or((self.count.is_some() && !self.any).then_some(false)) {
            let sign = if descending { -1.0 } else { 1.0 };
            places.sort_by(|a, b| (sign * a.distance).total_cmp(&(sign * b.distance)));
        }
        places.truncate(count);
        places
    }

    fn reply(&self, place: &Place<'_>, reply: &mut Reply<'_>) {
        if self.extra_fields() > 0 {
            reply.array(1 + self.extra_fields());
        }
        reply.bulk(place.member);
        if self.with_distance {
            reply_distance(reply, place.distance);
        }
        if self.with_hash {
            reply.integer(place.score as i64);
        }
        if self.with_point {
            reply_point(reply, cell::decode(place.score));
        }
    }
}

pub(super) fn search(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, form: Form) -> Result<(), Error> {
    let limits = db.limits();
    let set = db.get::<SortedSet>(args.key(if form == Form::SearchStore { 2 } else { 1 }))?;
    let query = Query::parse(args, form, set)?;
    let places = query.find(set);
    let Some(target) = query.target else {
        reply.array(places.len());
        places.iter().for_each(|place| query.reply(place, reply));
        return Ok(());
    };
    let mut result = SortedSet::default();
    for place in places {
        result.insert(
            &place.member,
            if query.store_distance { place.distance } else { place.score },
            &limits,
        );
    }
    reply.integer(result.len());
    store(
        db,
        target,
        result,
        event(if form == Form::SearchStore { "geosearchstore" } else { "georadiusstore" }),
    );
    Ok(())
}

const TARGET_WORDS: &[(&str, bool)] = &[("STORE", false), ("STOREDIST", true)];

/// Of several targets, only the last is written.
pub(super) fn radius_keys(args: Args<'_>, found: &mut KeyPositions, first_option: usize) {
    let (mut rest, mut target) = (args.rest(first_option), None);
    while rest.len() > 1 {
        match rest.choice(TARGET_WORDS) {
            Some(_) => target = rest.index().ok(),
            None => _ = rest.next(),
        }
    }
    found.push((1, KeyFlags::of(&[RO, Access])));
    found.extend(target.map(|index| (index, KeyFlags::of(&[OW, Update]))));
}
