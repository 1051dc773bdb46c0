#if __has_include(<catch2/catch_test_macros.hpp>)
#include <catch2/catch_test_macros.hpp>
#else
#define CATCH_CONFIG_MAIN
#include <catch2/catch.hpp>
#endif

TEST_CASE("catch2 passes") { CHECK(1 + 1 == 2); }
TEST_CASE("catch2 fails") { CHECK(1 + 1 == 3); }
