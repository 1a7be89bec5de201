//! Asks questions of a git history: `cargo run -p hashlake --example git_history [REPOSITORY]`.

use hashlake::blocking::Store;
use hashlake::cartridge::Follow;

const QUESTIONS: [&str; 4] = [
    "who changed files about merge since January?",
    "which commits changed ARCHITECTURE.md?",
    "which files were changed by commits about keywords?",
    "what commits mention simulator or collector?",
];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let repository = std::env::args().nth(1).unwrap_or_else(|| ".".to_owned());
    let history = Store::create("memory://")?.cartridge("history");
    println!("read {} commits", history.extract_git(repository.as_ref())?.inputs);

    for question in QUESTIONS {
        println!("\n{question}");
        match history.ask(question, 3) {
            Ok(answer) => {
                println!("  plan: {}", answer.plan);
                answer.findings.iter().for_each(|finding| println!("  {}", finding.explanation));
            }
            Err(error) => println!("  {error}"),
        }
    }

    println!("\nthe files at the centre of the work:");
    for file in history.centrality(&Follow::new().filter("type=file"), 3)? {
        println!("  {}", file.id);
    }
    Ok(())
}
