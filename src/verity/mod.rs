//! Hash trees and error correction.
