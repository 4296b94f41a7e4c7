// Prints 1 or 0 for each request of cases.json.
package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
)

func main() {
	var cases []struct {
		Body, Secret string
		Headers      map[string]string
	}
	text, _ := os.ReadFile("cases.json")
	if err := json.Unmarshal(text, &cases); err != nil {
		panic(err)
	}
	for _, request := range cases {
		headers := http.Header{}
		for name, value := range request.Headers {
			headers.Set(name, value)
		}
		fmt.Print(map[bool]int{true: 1}[Verify([]byte(request.Body), headers, request.Secret)])
	}
}
