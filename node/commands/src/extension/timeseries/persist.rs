//! A series' stored form: a piece for its settings and rules, then one for each chunk.

use picket_keyspace::{Extension, ExtensionKind};
use picket_proto::statistic::Moments;

use super::aggregate::{Aggregator, Bucket, Grid};
use super::chunk::{Chunk, Encoding, Sample};
use super::samples::CHUNK_BYTES;
use super::series::{OnDuplicate, Rule, Series};
use crate::extension::stored::{Reader, Writer};

pub static KIND: ExtensionKind =
    ExtensionKind { type_name: "TSDB-TYPE", stored_name: "picket-ts", version: 1, load };

impl Extension for Series {
    fn kind(&self) -> &'static ExtensionKind {
        &KIND
    }

    fn memory_usage(&self) -> usize {
        let chunks = self.samples.chunks().map(|chunk| chunk.memory_usage() + 3 * size_of::<usize>());
        let labels = self.labels.iter().map(|label| size_of_val(label) + label.0.len() + label.1.len());
        let rules = self.rules.iter().map(|rule| size_of::<Rule>() + rule.destination.len());
        size_of::<Self>() + chunks.chain(labels).chain(rules).sum::<usize>()
    }

    fn duplicate(&self) -> Box<dyn Extension> {
        Box::new(self.clone())
    }

    fn save(&self, piece: &mut dyn FnMut(&[u8])) {
        let mut out = Writer::default();
        out.word((self.samples.encoding == Encoding::Plain).into()).word(self.samples.chunk_bytes as u64);
        out.word(self.retention_ms as u64).word(self.on_duplicate as u64);
        out.word(self.ignore.0 as u64).float(self.ignore.1);
        out.word(self.labels.len() as u64);
        for (name, value) in &self.labels {
            out.bytes(name).bytes(value);
        }
        write_optional(&mut out, self.source.as_ref(), |out, source| _ = out.bytes(source));
        out.word(self.rules.len() as u64);
        self.rules.iter().for_each(|rule| write_rule(&mut out, rule));
        piece(&out.0);

        for chunk in self.samples.chunks() {
            out.0.clear();
            piece(&out.word(chunk.len() as u64).bytes(chunk.bytes()).0);
        }
    }
}

fn load(pieces: Vec<Vec<u8>>) -> Option<Box<dyn Extension>> {
    let mut pieces = pieces.into_iter();
    let mut series = read_settings(&mut Reader(&pieces.next()?))?;
    for piece in pieces {
        let mut input = Reader(&piece);
        let (len, bytes) = (usize::try_from(input.word()?).ok()?, input.bytes()?);
        input.finish()?;
        series.samples.push_chunk(Chunk::restore(bytes, len, series.samples.encoding)?)?;
    }
    Some(Box::new(series))
}

fn read_settings(input: &mut Reader<'_>) -> Option<Series> {
    let mut series = Series::default();
    series.samples.encoding = if input.flag()? { Encoding::Plain } else { Encoding::Compressed };
    series.samples.chunk_bytes =
        usize::try_from(input.word()?).ok().filter(|size| CHUNK_BYTES.contains(size))?;
    series.retention_ms = input.natural()?;
    series.on_duplicate = OnDuplicate::NAMES.get(usize::try_from(input.word()?).ok()?)?.1;
    series.ignore = (input.natural()?, input.float()?);
    series.labels = input.list(|input| Some((input.bytes()?.into(), input.bytes()?.into())))?;
    series.source = read_optional(input, |input| input.bytes().map(Box::from))?;
    series.rules = input.list(read_rule)?;
    input.finish().map(|()| series)
}

fn write_rule(out: &mut Writer, rule: &Rule) {
    out.bytes(&rule.destination).bytes(rule.aggregator.name().as_bytes());
    out.word(rule.grid.duration as u64).word(rule.grid.align as u64);
    write_optional(out, rule.open.and_then(|open| Some((open, open.ends?))), |out, (open, (first, last))| {
        write_optional(out, open.before, write_sample);
        write_sample(out, first);
        write_sample(out, last);
        for number in [open.area].into_iter().chain(open.moments.numbers()) {
            out.float(number);
        }
    });
}

fn read_rule(input: &mut Reader<'_>) -> Option<Rule> {
    let (destination, aggregator) = (input.bytes()?.into(), Aggregator::named(input.bytes()?)?);
    let grid = Grid { duration: input.natural().filter(|duration| *duration > 0)?, align: input.natural()? };
    let open = read_optional(input, |input| {
        let (before, first, last) =
            (read_optional(input, read_sample)?, read_sample(input)?, read_sample(input)?);
        let area = input.float()?;
        let mut numbers = Moments::default().numbers();
        for number in &mut numbers {
            *number = input.float()?;
        }
        let moments = Moments::from_numbers(numbers);
        let start = grid.start_of(first.time);
        Some(Bucket { start, before, after: None, ends: Some((first, last)), area, moments })
    })?;
    Some(Rule { destination, aggregator, grid, open })
}

fn write_sample(out: &mut Writer, sample: Sample) {
    out.word(sample.time as u64).float(sample.value);
}

fn read_sample(input: &mut Reader<'_>) -> Option<Sample> {
    Some(Sample { time: input.natural()?, value: input.float()? })
}

fn write_optional<T>(out: &mut Writer, item: Option<T>, write: impl FnOnce(&mut Writer, T)) {
    out.word(item.is_some().into());
    if let Some(item) = item {
        write(out, item);
    }
}

fn read_optional<T>(
    input: &mut Reader<'_>,
    read: impl FnOnce(&mut Reader<'_>) -> Option<T>,
) -> Option<Option<T>> {
    if input.flag()? { read(input).map(Some) } else { Some(None) }
}
