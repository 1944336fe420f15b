//! An edit of a config is refused, or sets the image and the registers and nothing else.
#![no_main]

use nodeimage_fuzz::config::Config;
use nodeimage_fuzz::image::measurements::parse_registers;
use serde_json::json;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(before) = Config::parse(bytes) else {
        return;
    };
    assert_eq!(before.encoding.encode(&before.text), bytes);
    let length = before
        .registers
        .values()
        .next()
        .map_or(64, |own| own.expected.len());
    let registers =
        json!({"4": "0".repeat(length), "9": {"expected": "e".repeat(length), "warnOnly": true}});
    let (name, signed) = (
        "v2.24.0".parse().unwrap(),
        parse_registers(&registers).unwrap(),
    );
    let Ok(edited) = before.with_image(&name, &signed) else {
        return;
    };

    let after = Config::parse(&before.encoding.encode(&edited)).unwrap();
    assert_eq!(after.with_image(&name, &signed).unwrap(), edited);
    assert_eq!(
        (after.image.as_deref(), after.platform, after.region),
        (Some("v2.24.0"), before.platform, before.region)
    );
    assert_eq!(
        after.registers,
        before.registers.into_iter().chain(signed).collect()
    );
});
