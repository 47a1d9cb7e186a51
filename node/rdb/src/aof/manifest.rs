//! The list of files that make up a multi-part AOF.

use std::fmt;
use std::path::Path;

use picket_proto::number::parse_u64;
use picket_proto::words;

use crate::error::{Cause, Error, Result, ensure};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    /// A file in the manifest's own directory.
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Part>,
    /// Oldest first. Writes go to the last.
    pub increments: Vec<Part>,
}

impl Manifest {
    pub fn read(path: &Path) -> std::result::Result<Self, Error> {
        let text = std::fs::read(path).map_err(|error| Cause::from(error).at(0));
        text.and_then(|text| Self::parse(&text)).map_err(|error| error.in_file(path))
    }

    pub fn parse(text: &[u8]) -> std::result::Result<Self, Error> {
        let (mut manifest, mut offset) = (Self::default(), 0);
        for line in text.split_inclusive(|&byte| byte == b'\n') {
            if !line.starts_with(b"#") {
                manifest.add_line(line).map_err(|cause| cause.at(offset))?;
            }
            offset += line.len() as u64;
        }
        ensure(manifest.parts().count() > 0, "the manifest lists no file").map_err(|cause| cause.at(0))?;
        Ok(manifest)
    }

    fn add_line(&mut self, line: &[u8]) -> Result<()> {
        const BAD_LINE: Cause = Cause::Malformed("expected `file NAME seq NUMBER type b|i|h`");
        let words = words::split(line).map_err(|_| BAD_LINE)?;
        let field = |name: &[u8]| {
            words.chunks_exact(2).find(|pair| pair[0] == name).map(|pair| &pair[1][..]).ok_or(BAD_LINE)
        };
        let name = str::from_utf8(field(b"file")?).map_err(|_| BAD_LINE)?;
        ensure(
            Path::new(name).file_name().is_some_and(|file| file == name),
            "a path in place of a file name",
        )?;
        let sequence = parse_u64(field(b"seq")?).filter(|&number| number < 1 << 63).ok_or(BAD_LINE)?;
        let part = Part { name: name.to_owned(), sequence };
        match field(b"type")? {
            b"b" => ensure(self.base.replace(part).is_none(), "a second base file")?,
            b"i" => {
                let in_order = self.increments.last().is_none_or(|last| last.sequence < sequence);
                ensure(in_order, "increments are out of order")?;
                self.increments.push(part);
            }
            // Redis lists files that await deletion.
            b"h" => {}
            _ => return Err(BAD_LINE),
        }
        Ok(())
    }

    /// In the order of loading.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    pub fn file_name(prefix: &str) -> String {
        format!("{prefix}.manifest")
    }

    pub fn next_base(&self, prefix: &str) -> Part {
        let sequence = self.base.as_ref().map_or(1, |base| base.sequence + 1);
        Part { name: format!("{prefix}.{sequence}.base.rdb"), sequence }
    }

    pub fn next_increment(&self, prefix: &str) -> Part {
        let sequence = self.increments.last().map_or(1, |last| last.sequence + 1);
        Part { name: format!("{prefix}.{sequence}.incr.aof"), sequence }
    }
}

impl fmt::Display for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let base = self.base.iter().map(|part| (part, 'b'));
        for (part, kind) in base.chain(self.increments.iter().map(|part| (part, 'i'))) {
            writeln!(f, "file {} seq {} type {kind}", words::quote_if_needed(&part.name), part.sequence)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_redis_writes_and_what_it_writes_itself() {
        let text = b"# note\nfile \"a b.2.base.rdb\" seq 2 type b\nfile old seq 1 type h\n\
                     file a.7.incr.aof seq 7 type i startoffset 0\n";
        let manifest = Manifest::parse(text).unwrap();
        let names: Vec<&str> = manifest.parts().map(|part| part.name.as_str()).collect();
        assert_eq!(names, ["a b.2.base.rdb", "a.7.incr.aof"]);
        assert_eq!(manifest.next_increment("a").name, "a.8.incr.aof");
        assert_eq!(Manifest::parse(manifest.to_string().as_bytes()).unwrap(), manifest);
    }

    #[test]
    fn a_bad_line_is_an_error_with_its_offset() {
        let good = "file a seq 1 type b\nfile b seq 2 type i\n";
        for bad in
            ["file ../c seq 3 type i", "file c seq 2 type i", "file c seq 3 type b", "file c seq 3", "\""]
        {
            let error = Manifest::parse(format!("{good}{bad}\n").as_bytes()).unwrap_err();
            assert_eq!(error.offset, good.len() as u64, "{bad}");
        }
    }
}
