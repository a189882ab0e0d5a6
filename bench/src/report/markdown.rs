//! Tables and numbers.

pub const NOT_MEASURED: &str = "Not measured.\n";

pub fn table(head: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let line = |cells: Vec<String>| {
        let cells: Vec<_> = cells.iter().map(|cell| escape(cell)).collect();
        format!("| {} |\n", cells.join(" | "))
    };
    let body: String = rows.into_iter().map(line).collect();
    if body.is_empty() {
        return NOT_MEASURED.into();
    }
    format!("{}|{}\n{body}", line(head.iter().map(|cell| cell.to_string()).collect()), "---|".repeat(head.len()))
}

/// An error's text must not end its cell, or pass for one of the page's markers.
fn escape(text: &str) -> String {
    text.replace('|', "\\|").replace('\n', " ").replace('<', "&lt;")
}

/// About three digits, and all of a whole number.
pub fn number(value: f64) -> String {
    if value.abs() < 1000.0 {
        let decimals = [10.0, 100.0].iter().filter(|limit| value.abs() < **limit && value.fract() != 0.0).count();
        return format!("{value:.decimals$}");
    }
    let mut text = format!("{value:.0}");
    for comma in (1..text.len()).rev().skip(2).step_by(3).filter(|at| *at > usize::from(value < 0.0)) {
        text.insert(comma, ',');
    }
    text
}

/// `sao-paulo` as São Paulo, wherever it stands in the text.
pub fn with_names(text: &str) -> String {
    let names = ["virginia", "oregon", "ireland", "tokyo", "sao-paulo"];
    let proper = ["Virginia", "Oregon", "Ireland", "Tokyo", "São Paulo"];
    names.into_iter().zip(proper).fold(text.into(), |text, (name, proper)| text.replace(name, proper))
}

/// Each once, in the order of its first appearance.
pub fn distinct<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = std::collections::BTreeSet::new();
    names.into_iter().filter(|name| seen.insert(*name)).collect()
}
