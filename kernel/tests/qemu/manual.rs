//! The manual's own commands.

use flagstone::input::help::{HELP, Help};

use crate::harness::*;

/// Types in each `console` block of the tour, and expects the lines that it shows. In those, `…`
/// stands for any text.
#[test]
fn the_tour_goes_as_it_says() {
    let tour = std::fs::read_to_string(root().join("docs/tour.md")).unwrap();
    let boots: Vec<_> = tour.split("\n$ make run").skip(1).collect();
    assert!(boots.len() >= 2);
    for text in boots {
        let (variables, text) = text.split_once('\n').unwrap();
        let blocks = text.split("```console\n").skip(1).flat_map(|block| block.split("```").next().unwrap().lines());
        let lines: Vec<_> =
            blocks.filter(|line| !line.starts_with('$')).map(|line| line.replace("flagstone> ", "> ")).collect();
        let script = file(lines.iter().filter_map(|line| line.strip_prefix("> ")).collect::<Vec<_>>().join("\n"));
        let command = format!("make run {variables} SCRIPT=\"$0\"");
        let run = finish(std::process::Command::new("sh").args(["-c", &command, path(&script)]), "");
        run.says(&lines.iter().flat_map(|line| line.split('…')).collect::<Vec<_>>());
    }
}

#[test]
fn the_manual_has_every_command() {
    let manual = std::fs::read_to_string(root().join("docs/monitor.md")).unwrap().replace("\\|", "|");
    for Help { form, .. } in HELP {
        assert!(manual.contains(&format!("`{form}`")), "{form}");
    }
}
