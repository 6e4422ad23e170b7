//! Disks, storage accounts and limits that are not what they were.
