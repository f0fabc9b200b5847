import "allokit/vitest";
