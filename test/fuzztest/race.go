//go:build race

package fuzztest

// slack allows for the race detector, under which the compiler and sync.Pool allocate more.
const slack = 2
