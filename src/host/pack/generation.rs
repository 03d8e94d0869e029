//! What the stock updater of each Android version knows.

/// An Android version, by its API level.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct Generation(pub u32);

impl Generation {
    pub const ANDROID_2_3: Self = Self(9);
    pub const ANDROID_4_0: Self = Self(14);
    pub const ANDROID_4_1: Self = Self(16);
    pub const ANDROID_4_2: Self = Self(17);
    pub const ANDROID_4_4: Self = Self(19);
    pub const ANDROID_5_0: Self = Self(21);
    pub const ANDROID_5_1: Self = Self(22);
    pub const ANDROID_6: Self = Self(23);
    pub const ANDROID_7: Self = Self(24);
    pub const ANDROID_8_0: Self = Self(26);
    pub const ANDROID_8_1: Self = Self(27);
    pub const ANDROID_9: Self = Self(28);
    pub const ANDROID_10: Self = Self(29);
    pub const ANDROID_12: Self = Self(31);

    /// For folders and raw images, which have no Android build to tell. Its dialect has brotli,
    /// resumable block updates and `apply_patch`; our updater adds the file functions.
    pub const WITHOUT_A_BUILD: Self = Self::ANDROID_8_1;

    /// The newest transfer list format.
    pub fn list_version(self) -> u32 {
        let steps = [Self::ANDROID_5_1, Self::ANDROID_6, Self::ANDROID_7];
        1 + steps.iter().filter(|&&step| self >= step).count() as u32
    }

    /// The message with the error code that recoveries from Android 7 record.
    pub fn coded(self, code: u32, message: &str) -> String {
        if self >= Self::ANDROID_7 { format!("E{code}: {message}") } else { message.to_owned() }
    }
}
