//! No properties make the calendar panic, and reading them twice changes nothing.
#![no_main]

use nodeimage_fuzz::format::document;
use nodeimage_fuzz::image::metadata::Properties;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(value) = document::parse(bytes) else {
        return;
    };
    let (properties, now) = (Properties::from_value(&value), jiff::Timestamp::UNIX_EPOCH);
    properties.findings(now);
    properties.promise(1, now);
    let again = Properties::from_value(&serde_json::json!(properties.values));
    assert_eq!(
        (again.deadlines(), again.values),
        (properties.deadlines(), properties.values)
    );
});
