//! The scripts in `examples/`, which check what they print.

use std::path::Path;

use crate::harness::{Slot, spider};

fn run_example(options: &str, script: &str, folder: &Path) -> String {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples").join(script);
    spider(&format!("dev {options} --")).arg(script).env("TIMEOUT", "3m").in_folder(folder).text()
}

#[test]
fn the_tour_works_twice_in_one_folder() {
    let (_slot, root) = (Slot::take(), tempfile::tempdir().unwrap());
    for _ in 0..2 {
        assert!(run_example("--wan", "tour.sh", root.path()).contains("That was the tour"));
    }
}

#[test]
fn the_liar_of_the_example_is_caught_and_evicted() {
    let (_slot, root) = (Slot::take(), tempfile::tempdir().unwrap());
    let said = run_example("", "liar.sh", root.path());
    assert!(
        ["virginia-1 was caught lying", "agreement-2 was caught lying", "The liar is gone"]
            .iter()
            .all(|it| said.contains(it))
    );
}
