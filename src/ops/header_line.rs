//! A request header that an operator has written as `Name: value`.

use std::str::FromStr;

use http::{HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

use crate::config::split_header;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct HeaderLine {
    pub name: HeaderName,
    pub value: HeaderValue,
}

impl FromStr for HeaderLine {
    type Err = &'static str;

    fn from_str(line: &str) -> Result<Self, Self::Err> {
        let header = split_header(line).map(|(name, value)| Self { name, value });
        let header = header.ok_or("a header must have the form \"Name: value\"")?;
        let name = header.name.as_str();
        if matches!(name, "range" | "content-length" | "transfer-encoding")
            || name.starts_with("if-")
        {
            return Err("strata sets that header itself");
        }
        Ok(header)
    }
}

impl TryFrom<String> for HeaderLine {
    type Error = &'static str;

    fn try_from(line: String) -> Result<Self, Self::Error> {
        line.parse()
    }
}

impl From<HeaderLine> for String {
    fn from(HeaderLine { name, value }: HeaderLine) -> Self {
        format!("{name}: {}", String::from_utf8_lossy(value.as_bytes()))
    }
}
