// Package crashtest holds the tests of durable nodes: real processes that are
// killed, disks that fail, folders that vanish, and folders from earlier versions.
package crashtest
