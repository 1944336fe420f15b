//! Evaluates the CEL rules and the patterns of the CRDs.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use cel::extractors::This;
use cel::{Context, Env, Program};
use regex_lite::Regex;
use serde_json::Value;

/// With `trim` and `lowerAscii`, as Kubernetes has it.
static ENVIRONMENT: LazyLock<Option<Arc<Env>>> = LazyLock::new(|| {
    let mut environment = Env::stdlib();
    environment.add_extension(cel::extensions::strings).ok()?;
    Some(environment.into())
});

/// Each rule and each pattern is compiled when it is first needed, and only once.
type Compiled<T> = LazyLock<Mutex<HashMap<String, Option<Arc<T>>>>>;
static PROGRAMS: Compiled<Program> = LazyLock::new(Mutex::default);
static PATTERNS: Compiled<Regex> = LazyLock::new(Mutex::default);

fn compiled<T>(
    cache: &Compiled<T>,
    source: &str,
    compile: impl FnOnce() -> Option<T>,
) -> Option<Arc<T>> {
    let mut cache = cache.lock().unwrap_or_else(PoisonError::into_inner);
    cache
        .entry(source.into())
        .or_insert_with(|| compile().map(Arc::new))
        .clone()
}

pub fn matches(text: &str, pattern: &str) -> bool {
    compiled(&PATTERNS, pattern, || Regex::new(pattern).ok())
        .is_some_and(|regex| regex.is_match(text))
}

/// As for the API server, a rule that cannot be evaluated does not hold.
pub fn holds(rule: &str, value: &Value) -> bool {
    evaluate(rule, value) == Some(cel::Value::Bool(true))
}

fn evaluate(rule: &str, value: &Value) -> Option<cel::Value> {
    let environment = ENVIRONMENT.clone()?;
    let program = compiled(&PROGRAMS, rule, || environment.compile(rule).ok())?;
    let mut context = Context::with_env(environment);
    // The crate's own would bring in a second and much larger engine for patterns.
    let matches = |This(text): This<Arc<String>>, pattern: Arc<String>| matches(&text, &pattern);
    context.add_function("matches", matches).ok()?;
    context.add_variable("self", value).ok()?;
    program.execute(&context).ok()
}
