//! `docs/guarantees.md` names tests, which must exist.

use std::fs;
use std::path::Path;

fn sources_in(folder: &Path, text: &mut String) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            sources_in(&path, text);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            text.push_str(&fs::read_to_string(path).unwrap());
        }
    }
}

#[test]
fn every_test_that_the_guarantees_name_exists() {
    let (root, mut sources) = (Path::new(env!("CARGO_MANIFEST_DIR")).join(".."), String::new());
    ["cli", "core", "kv", "tests/sim"].iter().for_each(|folder| sources_in(&root.join(folder), &mut sources));
    let page = fs::read_to_string(root.join("docs/guarantees.md")).unwrap();
    // A parameter's name has at most three words.
    let names: Vec<_> = page.split('`').skip(1).step_by(2).filter(|code| code.matches('_').count() > 2).collect();
    let missing: Vec<_> = names.iter().filter(|name| !sources.contains(&format!("fn {name}()"))).collect();
    assert!(names.len() > 40 && missing.is_empty(), "{missing:?}");
}
