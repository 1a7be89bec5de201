//! `hashlake hdc create`, `info` and `consolidate`: the commands that deal in a memory's settings.

use hashlake::hdc::{Config, Consolidation, EmbeddingEncoder, Info, TextEncoder};
use serde_json::json;

use super::Memory;
use crate::context::Context;
use crate::failure::Result;
use crate::output::print_lines;
use crate::units::{counted, parse_size};

/// Create a memory with settings other than the defaults
#[derive(clap::Args)]
pub struct Create {
    #[command(flatten)]
    memory: Memory,
    /// Bits in a key, at least 1024 [default: 10000]
    #[arg(long, value_name = "D")]
    dimension: Option<usize>,
    /// whole, words, unicode-words, word-ngrams:N or char-ngrams:N
    #[arg(long, value_name = "NAME", default_value_t)]
    text_encoder: TextEncoder,
    /// projection or level
    #[arg(long, value_name = "NAME", default_value_t)]
    embedding_encoder: EmbeddingEncoder,
    /// The largest value, at most 256MiB [default: 16MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    value_cap: Option<u64>,
    /// The default maximum number of matches for a recall [default: 10]
    #[arg(short)]
    k: Option<usize>,
    /// The default minimum similarity for a recall [default: 0.5]
    #[arg(long, value_name = "S", value_parser = parse_similarity)]
    min_similarity: Option<f64>,
    /// The zstd level of stored labels and values, or 0 for none [default: 3]
    #[arg(long, value_name = "LEVEL")]
    compression_level: Option<u8>,
    /// Consolidate only on `hdc consolidate`, not automatically as accesses are recorded
    #[arg(long)]
    manual_consolidation: bool,
    /// The minimum time between automatic consolidations [default: 60000]
    #[arg(long, value_name = "MS")]
    interval_ms: Option<u32>,
    /// How many of the latest recalls count towards --pull-threshold [default: 1000]
    #[arg(long, value_name = "RECALLS")]
    window: Option<u32>,
    #[command(flatten)]
    thresholds: Thresholds,
}

/// Move the keys of items that are recalled together closer, and archive seldom used items
#[derive(clap::Args)]
pub struct Consolidate {
    #[command(flatten)]
    memory: Memory,
    #[command(flatten)]
    thresholds: Thresholds,
}

#[derive(clap::Args)]
struct Thresholds {
    /// Move two keys closer once more than N recalls returned both [in a new memory: 32]
    #[arg(long, value_name = "N")]
    pull_threshold: Option<u32>,
    /// Archive items that were unused for longer than this [in a new memory: 30]
    #[arg(long, value_name = "DAYS")]
    cold_days: Option<u32>,
    /// Never archive an item that was recalled this often [in a new memory: 3]
    #[arg(long, value_name = "N")]
    cold_min_access: Option<u32>,
}

impl Create {
    pub fn run(self, context: &Context) -> Result {
        let mut config = Config::default();
        set(&mut config.dimension, self.dimension);
        config.encoder.text = self.text_encoder;
        config.encoder.embedding = self.embedding_encoder;
        set(&mut config.value_cap_bytes, self.value_cap.map(|cap| cap.min(u32::MAX.into()) as u32));
        set(&mut config.default_top_k, self.k);
        set(&mut config.default_min_similarity, self.min_similarity);
        set(&mut config.compression_level, self.compression_level.map(|it| (it > 0).then_some(it)));
        config.consolidation.enabled = !self.manual_consolidation;
        set(&mut config.consolidation.interval_ms, self.interval_ms);
        set(&mut config.consolidation.window, self.window);
        self.thresholds.apply(&mut config.consolidation);
        config.check()?;

        let (name, created) = (&self.memory.name, self.memory.create(context)?.create(&config)?);
        let sentence = if created { format!("created {name}") } else { format!("{name} exists") };
        context.print_outcome(&sentence, json!({"name": name, "created": created}))
    }
}

impl Consolidate {
    pub fn run(self, context: &Context) -> Result {
        let memory = self.memory.open(context)?;
        let mut settings = memory.config()?.consolidation;
        self.thresholds.apply(&mut settings);
        let report = memory.consolidate_with(settings)?;
        let sentence = format!(
            "pulled {} closer, and archived {}",
            counted(report.pairs_pulled as u64, "pair"),
            counted(report.archived as u64, "item"),
        );
        let record = json!({
            "pairs_pulled": report.pairs_pulled, "bits_flipped": report.bits_flipped,
            "archived": report.archived, "bundles": report.bundles,
        });
        context.print_outcome(&sentence, record)
    }
}

impl Thresholds {
    fn apply(&self, settings: &mut Consolidation) {
        set(&mut settings.pull_threshold, self.pull_threshold);
        set(&mut settings.cold_days, self.cold_days);
        set(&mut settings.cold_min_access, self.cold_min_access);
    }
}

fn set<T>(setting: &mut T, given: Option<T>) {
    if let Some(given) = given {
        *setting = given;
    }
}

pub fn parse_similarity(text: &str) -> std::result::Result<f64, &'static str> {
    text.parse().ok().filter(|it| (0.0..=1.0).contains(it)).ok_or("a similarity is from 0 to 1")
}

pub fn print_info(context: &Context, info: &Info) -> Result {
    let Config { encoder, consolidation, .. } = &info.config;
    let record = json!({
        "items": info.items,
        "archived": info.archived,
        "created_at": info.created_at,
        "dimension": info.config.dimension,
        "text_encoder": encoder.text,
        "embedding_encoder": encoder.embedding,
        "embedding_length": encoder.embedding_length,
        "value_cap": info.config.value_cap_bytes,
        "k": info.config.default_top_k,
        "min_similarity": info.config.default_min_similarity,
        "compression_level": info.config.compression_level.unwrap_or(0),
        "manual_consolidation": !consolidation.enabled,
        "interval_ms": consolidation.interval_ms,
        "window": consolidation.window,
        "pull_threshold": consolidation.pull_threshold,
        "cold_days": consolidation.cold_days,
        "cold_min_access": consolidation.cold_min_access,
    });
    if !context.is_table() {
        return context.print_records([record]);
    }
    let fields = record.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    print_lines(
        fields.map(|(name, value)| format!("{name:21} {}", value.to_string().trim_matches('"'))),
    )
}
