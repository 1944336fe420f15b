//! No document makes a parser panic, and one that is accepted survives being published again.
#![no_main]

use nodeimage_fuzz::format::document;
use nodeimage_fuzz::format::yaml::Typing;
use nodeimage_fuzz::image::measurements::Measurements;
use nodeimage_fuzz::image::name::Stream;
use nodeimage_fuzz::image::table::LookupTable;
use nodeimage_fuzz::image::target::Variant;
use nodeimage_fuzz::image::{firmware, versions};
use nodeimage_fuzz::oci::manifest::Manifest;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for name in firmware::parse_list(bytes).unwrap_or_default() {
        assert!(!name.contains('/') && !name.starts_with('.'));
    }
    firmware::check_entry(bytes, Variant::AzureTdx).ok();
    firmware::unwrap_signature(bytes, "list").ok();
    if let Ok(table) = LookupTable::parse(bytes)
        && !table.name.is_uid()
        && !table.entries.is_empty()
    {
        let written = table.to_value();
        assert_eq!(
            LookupTable::from_value(&written).unwrap().to_value(),
            written
        );
    }
    if let Ok(measurements) = Measurements::parse(bytes)
        && !measurements.name.is_uid()
        && let written = measurements.to_value()
        && written["list"].get(0).is_some()
    {
        assert_eq!(
            Measurements::parse(written.to_string().as_bytes())
                .unwrap()
                .to_value(),
            written
        );
    }
    if let Ok(manifest) = Manifest::parse(bytes) {
        manifest.disk(None).ok();
    }
    let stream = Stream::new(None, None).unwrap();
    versions::parse_list(bytes, &stream).ok();
    versions::parse_majors(bytes, &stream).ok();
    versions::parse_latest(bytes, &stream).ok();
    document::parse_all(bytes, Typing::Kubectl).ok();
});
