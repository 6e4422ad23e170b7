//! Requests that must harm nothing but what they name.
