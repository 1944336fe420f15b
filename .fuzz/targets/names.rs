//! What is read as a name, a URL or a range means the same when it is written and read again, and
//! stays in its folder.
#![no_main]

use nodeimage_fuzz::image::name::ImageName;
use nodeimage_fuzz::image::versions::Range;
use nodeimage_fuzz::oci::url::OciUrl;

libfuzzer_sys::fuzz_target!(|given: &str| {
    if let Ok(name) = given.parse::<ImageName>() {
        for written in [name.to_string(), name.long()] {
            assert_eq!(written.parse::<ImageName>().as_ref(), Ok(&name));
            assert!(
                written
                    .split('/')
                    .all(|part| !part.is_empty() && !part.starts_with('.'))
            );
            assert!(
                written
                    .bytes()
                    .all(|c| c.is_ascii_alphanumeric() || b"./-".contains(&c))
            );
        }
    }
    if let Ok(url) = given.parse::<OciUrl>() {
        assert!(
            url.to_string()
                .parse::<OciUrl>()
                .is_ok_and(|again| again == url)
        );
        assert!(
            !url.to_string().contains("/../")
                && !url.to_string().contains(['?', '#', '%', ' ', '\\'])
        );
    }
    if let Ok(range) = given.parse::<Range>() {
        assert!(
            range
                .to_string()
                .parse::<Range>()
                .is_ok_and(|again| again == range)
        );
    }
});
