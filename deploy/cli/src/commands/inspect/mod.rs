//! `picket inspect`: verifies an RDB or AOF, summarises it, and salvages what is good.

mod repair;
mod summary;

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;

use anyhow::{Context as _, ensure};
use picket_rdb::aof::{Ending, Manifest};
use picket_rdb::{Extent, Rules, read_file};
use summary::Summary;

use crate::Context;

#[derive(clap::Args)]
pub struct Options {
    /// An RDB file, an AOF file, an AOF manifest, or the directory that holds one
    file: PathBuf,

    /// Write everything before the first damage to this new file (for a manifest, a new directory)
    #[arg(long, value_name = "PATH")]
    repair: Option<PathBuf>,
}

/// A file that was read, and how much of it is good.
struct Examined {
    path: PathBuf,
    extent: Extent,
}

pub fn run(options: &Options, context: &Context) -> anyhow::Result<()> {
    let manifest_path = find_manifest(&options.file)?;
    let manifest = manifest_path.as_deref().map(|path| Manifest::read(path).map(|manifest| (path, manifest)));
    let manifest = manifest.transpose()?;
    let paths = match &manifest {
        Some((path, manifest)) => manifest.parts().map(|part| path.with_file_name(&part.name)).collect(),
        None => vec![options.file.clone()],
    };
    let (summary, examined) = examine(paths);
    context.output.result(&summary, &summary);
    let Some(target) = &options.repair else {
        ensure!(summary.damage.is_none(), "the data is damaged; --repair writes a copy of what is good");
        return Ok(());
    };
    let written = match manifest {
        Some((path, manifest)) => repair::copy_parts(path, manifest, &examined, target),
        None => examined.iter().try_for_each(|file| repair::copy_good_part(file, target)),
    };
    written.with_context(|| format!("cannot write the repaired copy {}", target.display()))?;
    context.output.progress(format_args!("Wrote what is good to {}.", target.display()));
    Ok(())
}

fn find_manifest(path: &Path) -> anyhow::Result<Option<PathBuf>> {
    let is_manifest = |path: &Path| path.extension().is_some_and(|extension| extension == "manifest");
    if !path.metadata().with_context(|| format!("cannot read {}", path.display()))?.is_dir() {
        return Ok(is_manifest(path).then(|| path.to_owned()));
    }
    let mut found = path.read_dir()?.flatten().map(|entry| entry.path()).filter(|path| is_manifest(path));
    let only = found.next().filter(|_| found.next().is_none());
    only.map(Some)
        .with_context(|| format!("{} does not hold exactly one manifest: name a file", path.display()))
}

/// Stops at the first damage, since later commands may depend on what it hides.
fn examine(paths: Vec<PathBuf>) -> (Summary, Vec<Examined>) {
    let rules = Rules { extensions: picket_commands::extension::KINDS, ..Rules::default() };
    let (mut summary, mut examined) = (Summary::default(), Vec::new());
    for path in paths {
        let (extent, ending) = read_file(&path, rules, &AtomicU64::default(), &mut summary);
        summary.add_file(&path, &extent);
        summary.damage = match ending {
            Ok(Ending::Whole) => None,
            Ok(Ending::Torn { whole_bytes }) => {
                Some(format!("{}, offset {whole_bytes}: the last write is torn", path.display()))
            }
            Err(error) => Some(error.to_string()),
        };
        examined.push(Examined { path, extent });
        if summary.damage.is_some() {
            break;
        }
    }
    (summary, examined)
}
