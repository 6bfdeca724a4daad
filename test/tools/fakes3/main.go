// Command fakes3 serves an empty, in-memory S3 bucket on loopback. It prints the server's URL, and runs until its input ends.
//
// Usage: fakes3 BUCKET
package main

import (
	"fmt"
	"io"
	"log"
	"net/http/httptest"
	"os"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: fakes3 BUCKET")
	}
	objects := s3mem.New()
	if err := objects.CreateBucket(os.Args[1]); err != nil {
		log.Fatal(err)
	}
	fmt.Println(httptest.NewServer(gofakes3.New(objects).Server()).URL)
	_, _ = io.Copy(io.Discard, os.Stdin)
}
