//! Language tags (RFC 5646), and the three-letter codes (ISO 639-2) that containers have instead.

use serde::{Deserialize, Serialize};

/// Each ISO 639-1 code, its ISO 639-2/T code, and its ISO 639-2/B code where that differs.
const CODES: &str = "\
    aa:aar ab:abk ae:ave af:afr ak:aka am:amh an:arg ar:ara as:asm av:ava ay:aym az:aze ba:bak \
    be:bel bg:bul bh:bih bi:bis bm:bam bn:ben bo:bod:tib br:bre bs:bos ca:cat ce:che ch:cha \
    co:cos cr:cre cs:ces:cze cu:chu cv:chv cy:cym:wel da:dan de:deu:ger dv:div dz:dzo ee:ewe \
    el:ell:gre en:eng eo:epo es:spa et:est eu:eus:baq fa:fas:per ff:ful fi:fin fj:fij fo:fao \
    fr:fra:fre fy:fry ga:gle gd:gla gl:glg gn:grn gu:guj gv:glv ha:hau he:heb hi:hin ho:hmo \
    hr:hrv ht:hat hu:hun hy:hye:arm hz:her ia:ina id:ind ie:ile ig:ibo ii:iii ik:ipk io:ido \
    is:isl:ice it:ita iu:iku ja:jpn jv:jav ka:kat:geo kg:kon ki:kik kj:kua kk:kaz kl:kal km:khm \
    kn:kan ko:kor kr:kau ks:kas ku:kur kv:kom kw:cor ky:kir la:lat lb:ltz lg:lug li:lim ln:lin \
    lo:lao lt:lit lu:lub lv:lav mg:mlg mh:mah mi:mri:mao mk:mkd:mac ml:mal mn:mon mr:mar \
    ms:msa:may mt:mlt my:mya:bur na:nau nb:nob nd:nde ne:nep ng:ndo nl:nld:dut nn:nno no:nor \
    nr:nbl nv:nav ny:nya oc:oci oj:oji om:orm or:ori os:oss pa:pan pi:pli pl:pol ps:pus pt:por \
    qu:que rm:roh rn:run ro:ron:rum ru:rus rw:kin sa:san sc:srd sd:snd se:sme sg:sag si:sin \
    sk:slk:slo sl:slv sm:smo sn:sna so:som sq:sqi:alb sr:srp ss:ssw st:sot su:sun sv:swe sw:swa \
    ta:tam te:tel tg:tgk th:tha ti:tir tk:tuk tl:tgl tn:tsn to:ton tr:tur ts:tso tt:tat tw:twi \
    ty:tah ug:uig uk:ukr ur:urd uz:uzb ve:ven vi:vie vo:vol wa:wln wo:wol xh:xho yi:yid yo:yor \
    za:zha zh:zho:chi zu:zul";

/// A tag such as `de` or `pt-BR`. It has only letters, digits and hyphens.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Language(String);

/// The two-letter and the terminological code of the language that has this `code`.
fn look_up(code: &str) -> Option<(&'static str, &'static str)> {
    let mut rows = CODES.split(' ');
    let row = rows.find(|row| row.split(':').any(|own| own == code))?;
    Some((&row[..2], &row[3..6]))
}

impl Language {
    /// From a tag or any ISO 639 code. `None` if `text` is neither, or says "undetermined".
    pub fn parse(text: &str) -> Option<Self> {
        let (code, rest) = text.split_at(text.find(['-', '_']).unwrap_or(text.len()));
        let (code, rest) = (code.to_ascii_lowercase(), rest.replace('_', "-"));
        let is_subtag = |subtag: &str| {
            (1..=8).contains(&subtag.len()) && subtag.bytes().all(|b| b.is_ascii_alphanumeric())
        };
        let is_valid = text.len() <= 35
            && (2..=3).contains(&code.len())
            && code.bytes().all(|b| b.is_ascii_lowercase())
            && rest.split('-').skip(1).all(is_subtag);
        // Section 2.2.1: a language that has a two-letter code must be given by that.
        let shortest = look_up(&code).map_or(&code[..], |(short, _)| short);
        (is_valid && code != "und").then(|| Self(format!("{shortest}{rest}")))
    }

    pub fn tag(&self) -> &str {
        &self.0
    }

    /// Its three lower-case letters in ISO 639-2/T, which say nothing of a region or a script.
    pub fn code(&self) -> &str {
        let code = self.0.split('-').next().unwrap_or_default();
        match look_up(code) {
            Some((_, long)) => long,
            None if code.len() == 3 => code,
            None => "und",
        }
    }
}

impl TryFrom<String> for Language {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text).ok_or("a language is not a valid RFC 5646 tag")
    }
}

#[cfg(test)]
mod tests {
    use super::Language;

    #[test]
    fn any_spelling_gives_the_shortest_tag_and_the_terminological_code() {
        for (text, tag, code) in [
            ("ger", "de", "deu"),
            ("DEU", "de", "deu"),
            ("pt_BR", "pt-BR", "por"),
            ("fil", "fil", "fil"),
        ] {
            let language = Language::parse(text).unwrap();
            assert_eq!((language.tag(), language.code()), (tag, code));
        }
        for text in ["", "und", "English", "en-", "en-\"", "é"] {
            assert_eq!(Language::parse(text), None, "{text}");
        }
    }
}
