//! The two pages, and the folder beside them that holds the figures and plots.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::plots;
use super::sections::{self, Sections};
use crate::figures::{Results, VERSION};

const FIGURES: &str = "figures.json";
const EXPERIMENTS: &str = "experiments.md";

pub struct Page {
    path: PathBuf,
    folder: PathBuf,
}

impl Page {
    /// Fails now, rather than after a run, on a page that cannot take the tables.
    pub fn open(path: &Path) -> Result<Self> {
        let page = Self { path: path.into(), folder: path.with_extension("") };
        page.refreshed(&Results::default())?;
        Ok(page)
    }

    pub fn results(&self) -> Result<Results> {
        let path = self.folder.join(FIGURES);
        let unreadable = || format!("cannot read the figures in {}; move the file away", path.display());
        let text = match fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Results::default()),
            text => text.with_context(unreadable)?,
        };
        let results: Results = serde_json::from_str(&text).with_context(unreadable)?;
        ensure!(results.version == VERSION, unreadable());
        Ok(results)
    }

    pub fn write(&self, results: &Results) -> Result<()> {
        fs::create_dir_all(&self.folder)?;
        replace(&self.folder.join(FIGURES), &(serde_json::to_string_pretty(results)? + "\n"))?;
        for plot in plots::ALL {
            let path = self.folder.join(plot.file());
            if plot.has_figures(results) {
                replace(&path, &plot.draw(results)?)?;
            } else if path.exists() {
                fs::remove_file(path)?;
            }
        }
        self.refreshed(results)?.iter().try_for_each(|(path, text)| replace(path, text))
    }

    fn refreshed(&self, results: &Results) -> Result<[(PathBuf, String); 2]> {
        let folder = self.folder.file_name().unwrap_or_default().to_string_lossy();
        Ok([
            filled(self.path.clone(), sections::performance(results))?,
            filled(self.path.with_file_name(EXPERIMENTS), sections::experiments(results, &folder))?,
        ])
    }
}

fn filled(path: PathBuf, sections: Sections) -> Result<(PathBuf, String)> {
    let shown = path.display();
    let mut text = fs::read_to_string(&path)
        .with_context(|| format!("cannot read {shown}; run this in the project's root, or pass --page"))?;
    for (name, section) in sections {
        let (begin, end) = (format!("<!-- begin {name} -->"), format!("<!-- end {name} -->"));
        let missing = || format!("{shown} has no `{begin}` with `{end}` after it; add them");
        let from = text.find(&begin).with_context(missing)? + begin.len();
        let to = from + text[from..].find(&end).with_context(missing)?;
        text.replace_range(from..to, &format!("\n{section}\n"));
    }
    Ok((path, text))
}

/// A run that is cut short leaves the old file or the new one.
fn replace(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_added_extension("new");
    fs::write(&draft, text).and_then(|()| fs::rename(&draft, path)).context(format!("cannot write {}", path.display()))
}
