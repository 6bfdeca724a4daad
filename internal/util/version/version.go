// Package version holds the release number of mitos, and identifies the running build.
package version

import "runtime/debug"

// Release is the version of the programs and of every package. The SDKs and the chart repeat it.
const Release = "0.1.0"

// String returns Release, with the commit if the Go toolchain recorded one.
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Path == "mitos.run/mitos" {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				return Release + "+" + setting.Value[:min(7, len(setting.Value))]
			}
		}
	}
	return Release
}
