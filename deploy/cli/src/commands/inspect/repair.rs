//! Copies of damaged files that load. The originals are only read.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;

use anyhow::ensure;
use picket_rdb::Trailer;
use picket_rdb::aof::Manifest;

use super::Examined;

pub fn copy_good_part(file: &Examined, target: &Path) -> anyhow::Result<()> {
    ensure!(
        file.extent.whole_bytes > 0 || file.extent.size == 0,
        "nothing in {} is good",
        file.path.display()
    );
    Ok(copy(file, target)?)
}

fn copy(file: &Examined, target: &Path) -> io::Result<()> {
    let (mut copy, mut trailer) = (File::create_new(target)?, Trailer::new(true));
    if file.extent.whole_bytes > 0 {
        let mut source = BufReader::new(File::open(&file.path)?.take(file.extent.whole_bytes));
        while let bytes @ [_, ..] = source.fill_buf()? {
            trailer.cover(bytes);
            copy.write_all(bytes)?;
            let copied = bytes.len();
            source.consume(copied);
        }
    }
    if file.extent.open_rdb.is_some() {
        copy.write_all(&trailer.bytes())?;
    }
    copy.sync_all()
}

/// Writes the `examined` parts of a multi-part AOF, with a manifest of just those.
pub fn copy_parts(
    manifest_path: &Path,
    mut manifest: Manifest,
    examined: &[Examined],
    directory: &Path,
) -> anyhow::Result<()> {
    fs::create_dir(directory)?;
    manifest.increments.truncate(examined.len() - usize::from(manifest.base.is_some()));
    for (file, part) in examined.iter().zip(manifest.parts()) {
        copy(file, &directory.join(&part.name))?;
    }
    Ok(fs::write(directory.join(manifest_path.file_name().unwrap_or_default()), manifest.to_string())?)
}
