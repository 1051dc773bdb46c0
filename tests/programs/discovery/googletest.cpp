#include <gtest/gtest.h>

TEST(Case, Passes) { EXPECT_EQ(1 + 1, 2); }
TEST(Case, Skips) { GTEST_SKIP(); }
TEST(Case, Fails) { EXPECT_EQ(1 + 1, 3); }
