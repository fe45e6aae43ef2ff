//! Enums whose variants have one name in headers, logs and metrics.

pub trait Named: Copy {
    /// The name of the enum itself.
    const KIND: &str;
    const NAMES: &[&str];

    /// The variant's position in [`Self::NAMES`].
    fn index(self) -> usize;

    fn name(self) -> &'static str {
        Self::NAMES[self.index()]
    }
}

macro_rules! named {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$doc])* $variant,)* }

        impl $crate::named::Named for $name {
            const KIND: &str = stringify!($name);
            const NAMES: &[&str] = &[$($text),*];

            fn index(self) -> usize {
                self as usize
            }
        }
    };
}
pub(crate) use named;
